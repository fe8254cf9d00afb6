import drmperm as dp

panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
table = dp.compare_bases(panel, ["y", "normal", "gamma", "general", "cr(y, df=4)"])
print(table[["delta", "n_slopes", "penalty"]].round(1))
