"""How far a reconstruction in bands is from a whole one, and the memory that each scanner needs.

python benchmarks/bands.py    # records two tables, and draws bands.png
"""

from dataclasses import replace

from figures import record
from peers import named_geometry

from dbt_lightning import models
from dbt_lightning.analysis.measures.metrics import psnr_db
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.config import choices
from dbt_lightning.errors import InputError
from dbt_lightning.models import Method
from dbt_lightning.simulation import random_breast, simulate


def differences() -> None:
    geometry = named_geometry("mammo890i", binning=4)
    scan, shown = simulate(random_breast(geometry, 6), geometry), {}
    rows = []
    network = models.load_model("pretrained:dir_dbtnet")
    for method in (Method("sart", models.SART()), Method("mltr", models.MLTR()), Method("dir_dbtnet", network)):
        tight = replace(method, memory_bytes=least_bytes(method, geometry, most_bands=4))
        whole, banded = method(scan), tight(scan)
        scores = {"PSNR, whole (dB)": psnr_db(whole, scan.label), "In bands (dB)": psnr_db(banded, scan.label)}
        share = (banded - whole).norm() / whole.norm()
        row = {"Method": f"`{method.name}`", "Bands": len(tight.plan(geometry)), "Difference (%)": f"{100 * share:.2f}"}
        rows.append(row | {title: f"{score:.2f}" for title, score in scores.items()})
        shown |= {method.name: whole, f"{method.name}, in bands": banded}
    record("bands", rows)
    slices_figure(shown, geometry.grid).savefig("bands.png")


def least_bytes(method: Method, geometry, most_bands: float = float("inf")) -> float:
    """The smallest budget that the method accepts, to about 2%."""
    low, high = 1e6, method.needed_bytes(geometry)
    while high > 1.02 * low:
        middle = (low * high) ** 0.5
        try:
            fits = len(replace(method, memory_bytes=middle).plan(geometry)) <= most_bands
        except InputError:
            fits = False
        low, high = (low, middle) if fits else (middle, high)
    return high


def needs() -> None:
    methods = [Method("fbp", models.FBP()), Method("mltr", models.MLTR()), Method("dir_dbtnet", models.DIRDBTnet())]
    rows = []
    for name in choices("geometry"):
        geometry = named_geometry(name)
        if not geometry.is_2d:
            scan = 4 * geometry.views * geometry.detector_shape[0] * geometry.detector_shape[1]
            rows.append(row := {"Scanner": f"`{name}`", "The scan": f"{scan / 1e9:.2f}"})
            for method in methods:
                row[f"`{method.name}`"] = f"{method.needed_bytes(geometry) / 1e9:.1f}"
                row[f"`{method.name}` in bands"] = f"{least_bytes(method, geometry) / 1e9:.1f}"
    record("memory_needs", rows)


if __name__ == "__main__":
    differences()
    needs()
