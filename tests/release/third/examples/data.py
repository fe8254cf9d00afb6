import pandas as pd

import drmperm as dp

month = pd.Categorical(["Feb", "Jan", "Feb", "Jan"], ["Jan", "Feb"], ordered=True)
print(list(dp.Panel([3.1, 2.7, 3.3, 2.9], month).occasions))
