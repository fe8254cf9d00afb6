import numpy as np

import drmperm as dp


class ShareAbove(dp.Statistic):
    name = "share above 40"

    def prepare(self, comparison):
        w = comparison.weights
        totals = comparison.totals(np.column_stack([w * (comparison.y > 40), w]))

        def compute(batch):
            (above0, n0), (above1, n1) = totals(batch)
            return above1 / n1 - above0 / n0

        return compute


panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
print(
    dp.RotatingPermutationTest(panel, ShareAbove())
    .run(rng=1)
    .pvalues.round(3)
    .to_dict()
)
