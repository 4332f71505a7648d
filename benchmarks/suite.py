"""The figures that the manual gives for `dbt benchmark`, and for the design of the VICTRE trial.

python benchmarks/suite.py    # about half an hour on one core
"""

from figures import record

import dbt_lightning as dbt

TITLES = {
    "psnr_db": ("PSNR (dB)", ".1f"),
    "interior_psnr_db": ("Interior PSNR (dB)", ".1f"),
    "mass_auc": ("Mass AUC", ".2f"),
    "calcification_d_prime": ("Calcification d′", ".0f"),
    "false_specks": ("False specks a band", ".1f"),
}

if __name__ == "__main__":
    methods = ["pretrained:universal2", "pretrained:dir_dbtnet", "tv", "mltr", "sart", "fbp"]
    scores = zip(methods, dbt.benchmark(methods).values(), strict=True)
    cells = {name: {title: f"{found[key]:{style}}" for key, (title, style) in TITLES.items()} for name, found in scores}
    record("suite", [{"Method": f"`{name}`", **row} for name, row in cells.items()])
    arms = dbt.trial(experiment="victre").values()
    titles = {"mass_auc": "Mass AUC", "cluster_auc": "Cluster AUC"}
    record("victre_trial", [{"Method": a["method"]} | {t: f"{a[key]:.3f}" for key, t in titles.items()} for a in arms])
