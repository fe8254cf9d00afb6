"""``python -m drmperm`` runs the README's example on the simulated lumber data."""

import drmperm as dp

if __name__ == "__main__":
    fit = dp.DensityRatioModel.from_formula(
        "mor ~ auto", dp.datasets.load_lumber(), time="year", cluster="mill"
    ).fit()
    test = dp.RotatingPermutationTest(fit, q=[0.05, 0.5]).run(rng=1)
    print(fit.summary().tables[2], test.summary().tables[2], sep="\n\n")
