"""A stand-in, so that code which imports torch-radon's shearlets without using them still runs."""


class ShearletTransform:
    def __init__(self, *arguments: object, **named: object) -> None:
        raise NotImplementedError(
            "dbt_lightning offers torch-radon's projectors, filters and solvers, but not its shearlet transform. "
            "Use torch-radon's own ShearletTransform or another shearlet library for that step: "
            "its tensors work with these projectors."
        )
