"""The names and units of all measures, and the value that stands for one that is undefined."""

import math
from typing import Literal, NamedTuple, Self


class Undefined(float):
    """A NaN that knows why. Files hold it as null or as an empty cell, with the reason beside it."""

    reason: str

    def __new__(cls, reason: str) -> Self:
        value = super().__new__(cls, math.nan)
        value.reason = reason
        return value

    def __getnewargs__(self) -> tuple[str]:  # type: ignore[override]
        return (self.reason,)

    def __repr__(self) -> str:
        return f"undefined ({self.reason})"


def why_undefined(value: float) -> str | None:
    """The reason, or None if `value` is a finite number."""
    return None if math.isfinite(value) else getattr(value, "reason", "the result is not a finite number")


def or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


_ANY, _NOT_NEGATIVE, _TO_ONE, _PERCENT = (-math.inf, math.inf), (0, math.inf), (-1, 1), (0, 100)


class Measure(NamedTuple):
    title: str
    unit: str = ""
    style: str = ".2f"
    better: Literal["higher", "lower"] | None = None
    possible: tuple[float, float] = _ANY

    @property
    def heading(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title

    def text(self, value: float) -> str:
        return format(value, self.style) if math.isfinite(value) else "undefined"

    def with_interval(self, value: float, low: float, high: float) -> str:
        return self.text(value) + f" ({self.text(low)} to {self.text(high)})" * math.isfinite(low)


FIDELITY = {
    "psnr_db": Measure("PSNR", "dB", better="higher"),
    "interior_psnr_db": Measure("Interior PSNR", "dB", better="higher"),
    "ssim": Measure("SSIM", "", ".3f", "higher", _TO_ONE),
    "mse": Measure("MSE", "1/mm²", ".2e", "lower", _NOT_NEGATIVE),
    "nmse_db": Measure("NMSE", "dB", better="higher"),
    "bias_per_mm": Measure("Bias", "1/mm", ".5f", "lower", _NOT_NEGATIVE),
}
RUN = {
    "residual": Measure("Residual", "", ".2%", "lower", _NOT_NEGATIVE),
    "held_out_error": Measure("Held-out error", "", ".3%", "lower", _NOT_NEGATIVE),
    "time_s": Measure("Time", "s", ".2f", "lower", _NOT_NEGATIVE),
}
BREAST = {
    "breast_psnr_db": Measure("Breast PSNR", "dB", better="higher"),
    "breast_ssim": Measure("Breast SSIM", "", ".3f", "higher", _TO_ONE),
    "breast_mse": Measure("Breast MSE", "1/mm²", ".2e", "lower", _NOT_NEGATIVE),
    "breast_nmse_db": Measure("Breast NMSE", "dB", better="higher"),
    "breast_bias_per_mm": Measure("Breast bias", "1/mm", ".5f", "lower", _NOT_NEGATIVE),
}
TISSUE = {
    "fat_per_mm": Measure("Fat", "1/mm", ".4f"),
    "gland_per_mm": Measure("Gland", "1/mm", ".4f"),
    "fat_error_percent": Measure("Fat error", "%", "+.1f"),
    "gland_error_percent": Measure("Gland error", "%", "+.1f"),
}
MASSES = {
    "mass_sdnr": Measure("Mass SDNR", better="higher"),
    "mass_asf_fwhm_mm": Measure("Mass ASF FWHM", "mm", better="lower", possible=_NOT_NEGATIVE),
    "mass_recovered_percent": Measure("Mass contrast recovered", "%", ".1f"),
}
CALCIFICATIONS = {
    "calcification_cnr": Measure("Calc. CNR", better="higher"),
    "calcification_fwhm_mm": Measure("Calc. FWHM", "mm", ".3f", "lower", _NOT_NEGATIVE),
    "calcification_d_prime": Measure("Calc. d′", better="higher"),
    "calcification_asf_fwhm_mm": Measure("Calc. ASF FWHM", "mm", better="lower", possible=_NOT_NEGATIVE),
    "calcification_recovered_percent": Measure("Calc. contrast recovered", "%", ".1f"),
    "false_specks": Measure("False specks a case", "", ".1f", "lower", _NOT_NEGATIVE),
}
PATIENT = {
    "glandularity_percent": Measure("Glandularity", "%", ".1f", possible=_PERCENT),
    "glandularity_error_points": Measure("Glandularity error", "points", "+.1f"),
    "gland_error_points": Measure("Gland error", "points", ".1f", possible=_NOT_NEGATIVE),
    "mean_glandular_dose_mgy": Measure("Mean glandular dose", "mGy", ".3f", possible=_NOT_NEGATIVE),
    "dose_error_percent": Measure("Dose error", "%", "+.1f"),
}

GROUPS = {
    "Whole volume": FIDELITY | RUN,
    "Within the breast": BREAST,
    "Fat and gland": TISSUE,
    "Masses": MASSES,
    "Calcifications": CALCIFICATIONS,
    "Density and dose": PATIENT,
}
MEASURES = {key: measure for group in GROUPS.values() for key, measure in group.items()}
