"""Fit a bundled trial with an installed copy of the package."""

from pathlib import Path

import switchrr as srr

package = Path(srr.__file__).parent
assert "site-packages" in package.parts, package
assert (package / "py.typed").exists()
assert (package / "_datasets" / "NOTICES.md").exists()
for name in srr.datasets.available().name:
    assert len(srr.datasets.load(name))
trial = srr.datasets.load("indomethacin")
fit = srr.glm("pancreatitis ~ age + risk + sex", trial, treatment="indomethacin").fit()
assert abs(fit.effects().theta.item() + 0.473799) < 1e-5
print(fit)
