"""``python -m drmperm`` runs the README's example on the simulated lumber data."""

import drmperm as dp

if __name__ == "__main__":
    fit = dp.DensityRatioModel.from_formula(
        "mor ~ auto", dp.datasets.load_lumber(), time="year", cluster="mill"
    ).fit()
    test = dp.RotatingPermutationTest(fit, q=[0.05, 0.5])
    print(fit.summary(), test.run(rng=1).summary(), sep="\n\n")
