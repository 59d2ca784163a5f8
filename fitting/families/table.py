"""Which function fits each family. It takes a `Job`, and its keyword-only arguments are the family's options."""

FAMILIES = {
    "auto": "default.source.model:fit",
    "replica": "replica.model:fit",
    "tarma": "families.transformed:fit_tarma",
    "arta": "families.transformed:fit_arta",
    "capp": "families.transformed:fit_capp",
    "mmpp": "families.mmpp:fit",
    "scene": "families.scene:fit",
    "mginf": "families.loads:fit_mginf",
    "fgn": "families.loads:fit_fgn",
    "cascade": "families.loads:fit_cascade",
}
OF_LOADS = "scene", "mginf", "fgn", "cascade"
"""These model one load for each slot."""
