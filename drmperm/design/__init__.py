"""The sampling design: influence values in, covariances out. Internal."""
