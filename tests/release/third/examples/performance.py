import joblib
from distributed import Client, LocalCluster

import drmperm as dp

data = dp.datasets.load_lumber()
model = dp.DensityRatioModel.from_formula("mor ~ normal", data, "year", "mill")
test = dp.RotatingPermutationTest(model, "elr", q=0.05)

# On a real cluster, pass its scheduler's address to Client instead.
local = LocalCluster(
    host="127.0.0.1", protocol="tcp", processes=False, dashboard_address=None
)
with local, Client(local), joblib.parallel_config(backend="dask"):
    result = test.run(rng=1, n_jobs=-1)

print(result.pvalues.equals(test.run(rng=1).pvalues))
