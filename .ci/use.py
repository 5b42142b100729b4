"""Import all of the installed package, then go from files to a report in the current folder."""

import importlib
import pkgutil

import arviz
import pandas as pd

import hmtm_jax as hmtm

for module in pkgutil.walk_packages(hmtm.__path__, "hmtm_jax."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)

values = hmtm.simulate("split").network.values
edges = pd.DataFrame(dict(zip(("time", "source", "target"), values.nonzero(), strict=True)))
edges.to_csv("edges.csv", index=False)
edges.to_parquet("edges.parquet")
edges.to_excel("edges.xlsx", index=False)
for name in ("edges.csv", "edges.parquet", "edges.xlsx"):
    assert ((hmtm.read(name).values > 0) == (values > 0)).all(), name

times = pd.date_range("2020-03-01", periods=len(values), tz="Europe/Paris")
hmtm.fit(hmtm.Network(values, times=times), warmup=200, draws=200, progress=False).save("result.nc")
result = hmtm.load("result.nc")
assert result.best.break_times == [times[20]], result
result.best.to_arviz().to_netcdf("arviz.nc")
assert len(arviz.summary(arviz.from_netcdf("arviz.nc"), var_names=["sigma2"])) == 2
assert "image/svg" in result.report("run").read_text("utf-8")
print("Read, fitted, saved, loaded, exported and reported.")
