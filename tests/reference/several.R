# Writes several_expected.json from the simulated survey_panel.csv. Run in this folder.
library(survey)
d <- read.csv("survey_panel.csv")
i <- seq_len(nrow(d)) - 1
d$age <- 20 + (i * 7) %% 41
d$sex <- ifelse(i %% 5 < 2, "f", "m")
d$band <- cut(d$y, c(0, 15000, 25000, Inf), c("low", "mid", "high"))
d$hours <- ifelse(i %% 9 == 0, NA, 10 + (i * 3) %% 31)
d$year <- factor(d$time)
design <- svydesign(~cluster, strata = ~stratum, weights = ~weight, data = d)
out <- list()
keep <- function(name, estimate, covariance) {
  numbers <- function(x) paste(sprintf("%.13g", x), collapse = ", ")
  out[[name]] <<- sprintf('"%s": {"estimate": [%s],\n "covariance": [%s]}', name,
                          numbers(estimate), numbers(covariance))
}
shares <- svyby(~band, ~year, design, svymean, covmat = TRUE)
keep("shares", coef(shares), vcov(shares))
means <- svyby(~ y + age + I(log(y)), ~year, design, svymean, covmat = TRUE)
keep("means", coef(means), vcov(means))
hours <- svyby(~hours, ~year, subset(design, !is.na(hours)), svymean, covmat = TRUE)
keep("hours", coef(hours), vcov(hours))
cells <- svyby(~y, ~ year + sex + group, design, svymean, covmat = TRUE)
name <- function(sex) paste(levels(d$year), sex, rep(c("rural", "urban"), each = 3), sep = ".")
ratios <- Map(function(m, f) bquote(.(as.name(m)) / .(as.name(f)) - 1), name("m"), name("f"))
gaps <- svycontrast(cells, ratios)
keep("relative_gaps", coef(gaps), vcov(gaps))
fit <- svyglm(log(y) ~ 0 + year + year:I(sex == "m") + year:hours, design)
keep("least_squares", coef(fit), vcov(fit))
fit <- svyglm(I(y > 20000) ~ 0 + year + year:I(sex == "m") + year:age, design,
              family = quasibinomial(), control = glm.control(1e-14))
keep("logistic", coef(fit), vcov(fit))
writeLines(c("{", paste(out, collapse = ",\n"), "}"), "several_expected.json")
