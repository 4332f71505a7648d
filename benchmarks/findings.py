"""Trains and scores what docs/results/findings.md sets beside each paper, and records its tables.

    python benchmarks/findings.py NAME [--out runs/findings]

A second call skips what has finished, and resumes what has not.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from figures import record
from studies import Rows, evaluated, geometry_of, kept, show, trained
from torch import Tensor

import dbt_lightning as dbt
from dbt_lightning.analysis.comparison.patient import Patient
from dbt_lightning.analysis.comparison.tuning import tuned
from dbt_lightning.analysis.density import classify, glandularity_percent
from dbt_lightning.analysis.measures.catalog import MEASURES
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.config.methods import named_method, trained_method
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.models import FIRST, MLTR
from dbt_lightning.models.checkpoint import Checkpoint
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation import case_seed, random_breast
from dbt_lightning.training import BreastCT, DBTVolumes

UNSEEN = "swirled"  # the recipe of the scored breasts, on which no network here trains
PSNR = {"psnr_db": ".1f", "interior_psnr_db": ".1f"}
MASSES = {"mass_asf_fwhm_mm": ".1f", "mass_sdnr": ".1f"}
SLAB_ROWS = 4  # FDK dims the slices at a slab's far side


def dir_dbtnet(out: Path) -> None:
    """Calcifications on the paper's own voxels, against its 50 iterations of TV and against tuned TV."""
    keys = {"band_mm": [20, 24], "calcifications": 8, "xray": "w_al", "validation_cases": 1}
    scored = partial(evaluated, recipe=UNSEEN, cases=4, geometry={"name": "mammo890i", "binning": 1}, **keys)
    network = "`pretrained:dir_dbtnet2`"
    methods = {"FBP": "fbp", "TV, 50 iterations": {"name": "tv", "iterations": 50}, "TV, tuned": "tv"}
    rows = scored(out / "dir_dbtnet2", methods | {network: "pretrained:dir_dbtnet2"})
    measures = {"calcification_asf_fwhm_mm": ".2f", "calcification_recovered_percent": ".0f"}
    measures |= {"fat_error_percent": ".1f", "gland_error_percent": ".1f"} | PSNR
    show("dir_dbtnet", rows, measures, [(network, other) for other in list(methods)[1:]])
    record_shipped("dir_dbtnet2", rows, network)


def shipped(out: Path) -> None:
    """The models for coronal slices, and DBToR-X, beside tuned classical methods."""
    for names, keys in (
        (("dbtor2", "unet", "dbtor"), {"cases": 16, "xray": "w_rh", "validation_cases": 2}),
        (("dbtor_x",), {"cases": 4, "xray": "w_al", "validation_cases": 1}),
    ):
        networks, keys["recipe"] = {f"`pretrained:{name}`": f"pretrained:{name}" for name in names}, UNSEEN
        rows = evaluated(out / names[0], {"MLTR": "mltr", "TV": "tv"} | networks, **keys)
        show(names[0], rows, PSNR | {"ssim": ".3f"}, [(each, other) for each in networks for other in ("MLTR", "TV")])
        for name, network in zip(names, networks, strict=True):
            record_shipped(name, rows, network)


def record_shipped(name: str, rows: Rows, network: str, measure: str = "psnr_db") -> None:
    """A row of the table of all shipped models."""
    methods = {row["method"] for row in rows}
    means = {each: np.mean([float(row[measure]) for row in rows if row["method"] == each]) for each in methods}
    best = max((each for each in methods if "pretrained" not in each), key=means.get)
    scores = {"Score": f"{means[network]:.1f}", "Best classical method": best, "Its score": f"{means[best]:.1f}"}
    record("shipped", [{"Model": name, "Measure": MEASURES[measure].heading, **scores}], keys=1)


def first_dir_dbtnet(out: Path) -> None:
    methods = {"MLTR": "mltr", "TV": "tv", (network := "`pretrained:dir_dbtnet`"): "pretrained:dir_dbtnet"}
    rows = evaluated(out / "pretrained", methods, recipe=UNSEEN, cases=6, geometry={"name": "mammo890i", "binning": 4})
    record_shipped("dir_dbtnet", rows, network)


def dir_dbtnet_forms(out: Path) -> None:
    paper = "model.data_step=plain", "model.cnn_input=z", "model.x_steps=5", "optimizer.lr=0.024"
    networks = {
        "ours": trained(out / "dir_dbtnet"),
        "2D kernels": trained(out / "dir_dbtnet_2d", "experiment=findings_dir_dbtnet", "model.kernels=2d"),
        "the paper's form": trained(out / "dir_dbtnet_plain", "experiment=findings_dir_dbtnet", *paper),
    }
    rows = evaluated(out / "dir_dbtnet_forms", {"tv": "tv"} | networks, recipe=UNSEEN, cases=10)
    pairs = [("ours", other) for other in ("2D kernels", "the paper's form", "tv")] + [("the paper's form", "tv")]
    show("dir_dbtnet_forms", rows, PSNR | {"ssim": ".3f"} | MASSES, pairs)


def dbtor(out: Path) -> None:
    def network(name: str, *words: str) -> Path:
        return trained(out / f"fan_{name}", "experiment=findings_dbtor", *words)

    methods: dict[str, Any] = {"mltr": "mltr", "tv": "tv"}
    methods |= {name: network(name, f"model={name}") for name in ("lpd", "unet", "dbtor")}
    methods["the paper's form"] = network("plain", "model=dbtor", "model.data_shortcut=false", "optimizer.lr=0.006")
    pairs = [("dbtor", other) for other in methods if other != "dbtor"] + [("the paper's form", "tv")]
    for photons in (1000, None):
        rows = evaluated(out / f"dbtor_at_{photons}", methods, recipe=UNSEEN, cases=16, photons=photons)
        show(f"dbtor_at_{photons}", rows, PSNR | {"ssim": ".3f"}, pairs)


def classifier_error(geometry: Geometry, index: int) -> float:
    """The error in a test breast's glandularity, had the reconstruction been perfect."""
    phantom = random_breast(geometry, case_seed("test", index), recipe=UNSEEN)
    patient = Patient.of_slices(phantom, geometry, lambda g, _: Scan(torch.zeros(g.projection_shape), g), 2, None)
    found = classify(phantom.background(patient.grid), patient.grid)
    return glandularity_percent(found) - glandularity_percent(patient.truth())


def dbtor_dose(out: Path) -> None:
    methods = {f"`pretrained:{name}`": f"pretrained:{name}" for name in ("dbtor2", "unet", "dbtor")}
    rows = evaluated(out / "dose", methods, recipe=UNSEEN, cases=10, dose=True, slice_mm=4, xray="w_rh")
    table, geometry = [], Checkpoint.open("pretrained:dbtor2").geometry
    for method in methods:
        keys = "glandularity_error_points", "dose_error_percent"
        gland, dose = (np.array([float(row[key]) for row in rows if row["method"] == method]) for key in keys)
        table.append(
            {"Volume": method, "Mean glandularity error (points)": f"{gland.mean():+.1f}"}
            | {"Largest (points)": f"{np.abs(gland).max():.1f}", "Within 3 points": (np.abs(gland) <= 3).sum()}
            | {"Mean dose error (%)": f"{dose.mean():+.0f}", "Within 20%": (np.abs(dose) <= 20).sum()}
        )
    gland = np.array([classifier_error(geometry, index) for index in range(10)])
    floor = "The true attenuation", f"{gland.mean():+.1f}", f"{np.abs(gland).max():.1f}", (np.abs(gland) <= 3).sum()
    record("glandularity", [*table, dict(zip(table[0], floor, strict=False))])


def ms_rdn(out: Path) -> None:
    """On slabs of the paper's own voxels, against the phantom."""
    sizes = {"volume_shape": (512, 6, 512), "detector_shape": (10, 560)}
    networks = {f"`pretrained:{name}`": trained_method(f"pretrained:{name}", None) for name in ("red_cnn", "ms_rdn")}
    keys = {"phantoms": None, "photons": 2000, "slab": True, "recipe": UNSEEN, "lesions": "realistic", "cache": False}
    data = BreastCT(dbt.scanner("koning_bct", **sizes), xray=dbt.XRay.named("w_al"), **keys).source

    def case(split: str, index: int) -> Scan:
        full = data.noiseless(data.case_draw(split, index)).measured(2000, data.detector, np.random.default_rng(index))
        return full.select_views(range(0, 300, 3))

    def make() -> Rows:
        validation, fdk, first = [case("val", 0)], named_method("fbp"), named_method("first")
        methods = {"FDK, tuned": tuned(fdk, validation, "interior_psnr_db")}
        methods["FIRST, 20 iterations"] = replace(first, model=FIRST(iterations=20))
        rows = []
        for scan in (case("test", index) for index in range(3)):
            grid = scan.geometry.grid.crop(1, 0, SLAB_ROWS)
            phantom = Truth(scan.label[:, :SLAB_ROWS], grid)
            for name, method in (methods | networks).items():
                volume = method(scan)[:, :SLAB_ROWS]
                rows.append({"method": name, "interior_psnr_db": phantom.interior_psnr_db(volume)})
        return rows

    rows, (other, network) = kept(out / "ms_rdn.csv", make), networks
    show("ms_rdn", rows, {"interior_psnr_db": ".2f"}, [(network, "FDK, tuned"), (network, other)])
    for name, label in zip(("red_cnn", "ms_rdn"), networks, strict=True):
        record_shipped(name, rows, label, "interior_psnr_db")


def dbcn_dngan(out: Path) -> None:
    part = {"name": "ge_gen2", "keep_views": 9, "volume_shape": [36, 400, 600], "detector_shape": [420, 640]}
    keys = {"detector": "indirect", "photons": 1000, "band_mm": [3, 9], "calcifications": 6, "cases": 6}
    scored = partial(evaluated, geometry=part, recipe=UNSEEN, **keys)
    rows = scored(out / "for_cnr", {"sart for CNR": "sart"}, tune_for="calcification_cnr")
    for_d_prime = {f"{name} for d′": name for name in ("sart", "dbcn", "dbcn_dngan")}
    rows += scored(out / "for_d_prime", for_d_prime, tune_for="calcification_d_prime")
    rows += scored(out / "defaults", {"dbcn": "dbcn", "dbcn_dngan": "dbcn_dngan"}, validation_cases=0)
    pairs = [("dbcn_dngan", other) for other in ("sart for CNR", "sart for d′", "dbcn")]
    pairs += [("dbcn_dngan for d′", other) for other in ("sart for CNR", "sart for d′", "dbcn for d′")]
    measures = {"calcification_cnr": ".1f", "calcification_d_prime": ".1f", "calcification_fwhm_mm": ".3f"}
    show("dbcn_dngan", rows, measures | {"false_specks": ".0f"}, pairs)


def dbtor_x(out: Path) -> None:
    """The network sees the whole breast. MLTR runs on a band of it, since detector rows are nearly independent."""
    run, counts = trained(out / "dbtor_x", "model=dbtor_x"), (1, 10, 50, 1000, 10_000)

    def course(scan: Scan, start: Tensor | None, complete: Tensor) -> dict[str, float]:
        assert scan.label is not None
        volumes = MLTR(counts[-1]).iterates(scan, Projector(scan.geometry), start)
        errors = [1e6 * float((volume - scan.label)[complete].square().mean()) for volume in volumes]
        return {f"after {n}": errors[n - 1] for n in counts} | {"least": min(errors), "at": np.argmin(errors) + 1}

    @torch.no_grad()
    def make() -> Rows:
        data, network, rows = DBTVolumes(geometry_of(run, binning=2), recipe=UNSEEN), trained_method(run, None), []
        band = Bands(data.geometry).around(40, 42, 0)
        complete = torch.from_numpy(band.complete).expand(band.geometry.volume_shape)
        for index in range(5):
            scan = data.case("test", index)
            starts = {"zero": None, "network": network.run(scan, finer="area")[:, band.voxels].contiguous()}
            rows += [{"method": name} | course(scan.select_band(band), v, complete) for name, v in starts.items()]
        return rows

    rows = kept(out / "dbtor_x_start.csv", make)
    measures = dict.fromkeys([key for key in rows[0] if key != "method"], ".0f")
    show("dbtor_x_start", rows, measures, [("network", "zero")])
    for key in measures:
        print(f"{key}: {', '.join(format(float(row[key]), '.0f') for row in rows)}, from zero and the network in turn")


if __name__ == "__main__":
    every = dir_dbtnet, first_dir_dbtnet, dir_dbtnet_forms, dbtor, dbtor_dose, shipped, ms_rdn, dbcn_dngan, dbtor_x
    findings = {finding.__name__: finding for finding in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("finding", choices=findings)
    parser.add_argument("--out", type=Path, default=Path("runs/findings"))
    options = parser.parse_args()
    findings[options.finding](options.out)
