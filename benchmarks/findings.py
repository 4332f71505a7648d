"""Trains and scores what docs/findings.md sets beside each paper, and prints its tables.

    python benchmarks/findings.py NAME [--out runs/findings]

A second call skips what has finished, and resumes what has not.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from scipy import ndimage
from studies import Rows, evaluated, geometry_of, kept, show, trained
from torch import Tensor

from dbt_lightning.analysis.comparison.patient import Patient
from dbt_lightning.analysis.comparison.scoring import Case, compare
from dbt_lightning.analysis.comparison.tuning import tuned
from dbt_lightning.analysis.density import classify, glandularity_percent
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.config.methods import load_methods, trained_method
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.models import MLTR, Method
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation import case_seed, random_breast
from dbt_lightning.training import BreastCT, DBTVolumes

UNSEEN = "swirled"  # the recipe of the scored breasts, on which no network here trains
PSNR = {"psnr_db": ".1f", "interior_psnr_db": ".1f"}
MASSES = {"mass_asf_fwhm_mm": ".1f", "mass_sdnr": ".1f"}
ON_SLABS = {"breast_psnr_db": ".3f", "interior_psnr_db": ".2f", "breast_ssim": ".4f", "stripes": ".3f"}
SLAB_ROWS = 0, 10  # FDK dims the slices at a slab's far side


def dir_dbtnet(out: Path) -> None:
    scored = partial(evaluated, recipe=UNSEEN, cases=6, geometry={"name": "mammo890i", "binning": 4})
    rows = scored(out / "pretrained", {"fbp": "fbp", "mltr": "mltr", "tv": "tv", "network": "pretrained:dir_dbtnet"})
    rows += scored(out / "for_sdnr", {"fbp for SDNR": "fbp", "tv for SDNR": "tv"}, tune_for="mass_sdnr")
    measures = MASSES | {"fat_error_percent": ".1f", "gland_error_percent": ".1f"} | PSNR | {"time_s": ".1f"}
    measures |= {"mass_recovered_percent": ".0f", "calcification_recovered_percent": ".0f"}
    others = "fbp", "fbp for SDNR", "mltr", "tv", "tv for SDNR"
    show("pretrained:dir_dbtnet", rows, measures, [("network", other) for other in others])


def dir_dbtnet_forms(out: Path) -> None:
    paper = "model.data_step=plain", "model.cnn_input=z", "model.x_steps=5", "optimizer.lr=0.024"
    networks = {
        "ours": trained(out / "dir_dbtnet"),
        "2D kernels": trained(out / "dir_dbtnet_2d", "experiment=findings_dir_dbtnet", "model.kernels=2d"),
        "the paper's form": trained(out / "dir_dbtnet_plain", "experiment=findings_dir_dbtnet", *paper),
    }
    rows = evaluated(out / "dir_dbtnet_forms", {"tv": "tv"} | networks, recipe=UNSEEN, cases=10)
    pairs = [("ours", other) for other in ("2D kernels", "the paper's form", "tv")] + [("the paper's form", "tv")]
    show("The quickstart's network", rows, PSNR | {"ssim": ".3f"} | MASSES, pairs)


def dbtor(out: Path) -> None:
    def network(name: str, *words: str) -> Path:
        return trained(out / f"fan_{name}", "experiment=findings_dbtor", *words)

    methods: dict[str, Any] = {"mltr": "mltr", "tv": "tv"}
    methods |= {name: network(name, f"model={name}") for name in ("lpd", "unet", "dbtor")}
    methods["the paper's form"] = network("plain", "model=dbtor", "model.data_shortcut=false", "optimizer.lr=0.006")
    pairs = [("dbtor", other) for other in methods if other != "dbtor"] + [("the paper's form", "tv")]
    for photons in (1000, 4000, 16000, None):
        rows = evaluated(out / f"dbtor_at_{photons}", methods, recipe=UNSEEN, cases=16, photons=photons)
        show(f"{photons} photons", rows, PSNR | {"ssim": ".3f"}, pairs)


def classifier_error(geometry: Geometry, index: int) -> float:
    """The error in a test breast's glandularity, had the reconstruction been perfect."""
    phantom = random_breast(geometry, case_seed("test", index), recipe=UNSEEN)
    patient = Patient.of_slices(phantom, geometry, lambda g, _: Scan(torch.zeros(g.projection_shape), g), 2, None)
    found = classify(phantom.background(patient.grid), patient.grid)
    return glandularity_percent(found) - glandularity_percent(patient.truth())


def dbtor_dose(out: Path) -> None:
    parent = "pretrained:dbtor"
    words = f"init={parent}", "geometry.binning=4", f"data.recipe={UNSEEN}", "trainer.max_steps=200", "baselines=[]"
    child = trained(out / "dbtor_swirled", *words)
    methods = {"mltr": "mltr", "tv": "tv", "pretrained": parent, "fine-tuned": child}
    rows = evaluated(out / "fine_tuned", methods, recipe=UNSEEN, cases=24)
    pairs = [("pretrained", "tv"), *(("fine-tuned", other) for other in ("pretrained", "mltr", "tv"))]
    show("Before and after fine-tuning", rows, PSNR | {"ssim": ".3f"}, pairs)

    rows = evaluated(out / "dose", {"pretrained": parent}, recipe=UNSEEN, cases=10, dose=True, slice_mm=2)
    errors = {"glandularity_error_points": ".1f", "dose_error_percent": ".1f"}
    show("Density and dose", rows, errors | {"fat_error_percent": ".0f", "gland_error_percent": ".0f"})
    for key in errors:
        print(f"{key} of each breast: {', '.join(format(float(row[key]), '+.1f') for row in rows)}")
    floor = max(abs(classifier_error(geometry_of(child), index)) for index in range(len(rows)))
    print(f"On the true attenuation, the classifier is within {floor:.1f} points.")


def stripes(scan: Scan, _: Method, volume: Tensor) -> dict[str, float]:
    """How much the error, smoothed within each coronal slice, jumps from one slice to the next: RMS, in 0.001/mm."""
    assert scan.label is not None
    label = scan.label[:, slice(*SLAB_ROWS)]
    inside = Truth(label, scan.geometry.grid.crop(1, *SLAB_ROWS)).interior.numpy()
    jumps = np.diff(ndimage.gaussian_filter((volume - label).numpy(), (2, 0, 2)), axis=1)
    return {"stripes": 1000 * float(np.sqrt(np.mean(jumps[inside[:, 1:] & inside[:, :-1]] ** 2)))}


def on_slabs(networks: dict[str, Path], target: Literal["fdk", "first"]) -> Rows:
    geometry = geometry_of(networks["ms_rdn"])
    data = BreastCT(geometry, phantoms=None, photons=2000, slab=True, recipe=UNSEEN, target=target)
    baselines, validation = load_methods(["fbp", "tv", "first"], [], None), [data.case("val", 0)]
    methods = [tuned(method, validation, "interior_psnr_db") for method in baselines]
    methods += [replace(trained_method(run, None), name=name) for name, run in networks.items()]
    scans = [data.case("test", index) for index in range(5)]
    cases = [Case(s, f"case {n}", rows=SLAB_ROWS, extra_measures=partial(stripes, s)) for n, s in enumerate(scans)]
    found = compare(cases, methods, detailed=True)
    return [{"method": row.method, "note": found.notes[row.method], **row.values} for row in found.rows]


def slab_networks(out: Path, name: str, *words: str) -> dict[str, Path]:
    """A network of one slice, and one of 5 slices that starts from it."""
    words = "experiment=findings_ms_rdn", f"model={name}", *words
    one = trained(out / f"{name}_1", *words)
    five = trained(out / f"{name}_5", *words, f"init={one}", "model.slices=5", "trainer.max_steps=7500")
    return {f"{name}, one slice": one, name: five}


def ms_rdn(out: Path) -> None:
    networks, pairs = {}, [("ms_rdn", other) for other in ("fbp", "tv", "first", "red_cnn")]
    for name in ("ms_rdn", "red_cnn"):
        one, anywhere = f"{name}, one slice", f"{name}, one slice, any patch"
        words = "experiment=findings_ms_rdn", f"model={name}", "data.tissue_patches=false"
        networks |= {anywhere: trained(out / f"{name}_1_any_patch", *words)} | slab_networks(out, name)
        pairs += [(one, anywhere), (name, one)]
    rows = kept(out / "ms_rdn_against_fdk.csv", partial(on_slabs, networks, "fdk"))
    show("Against full-view FDK", rows, ON_SLABS, pairs)


def ms_rdn_first(out: Path) -> None:
    networks, pairs = {}, [("ms_rdn", other) for other in ("fbp", "tv", "first", "red_cnn")]
    for name in ("ms_rdn", "red_cnn"):
        networks |= slab_networks(out / "first", name, "data.target=first")
        pairs += [(name, f"{name}, one slice")]
    rows = kept(out / "ms_rdn_against_first.csv", partial(on_slabs, networks, "first"))
    show("Against full-view FIRST", rows, ON_SLABS, pairs)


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
    show("Calcifications", rows, measures | {"false_specks": ".0f"}, pairs)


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
    show("MLTR's mean squared error by its start, in 1e-6/mm²", rows, measures, [("network", "zero")])
    for key in measures:
        print(f"{key}: {', '.join(format(float(row[key]), '.0f') for row in rows)}, from zero and the network in turn")


if __name__ == "__main__":
    every = dir_dbtnet, dir_dbtnet_forms, dbtor, dbtor_dose, ms_rdn, ms_rdn_first, dbcn_dngan, dbtor_x
    findings = {finding.__name__: finding for finding in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("finding", choices=findings)
    parser.add_argument("--out", type=Path, default=Path("runs/findings"))
    options = parser.parse_args()
    findings[options.finding](options.out)
