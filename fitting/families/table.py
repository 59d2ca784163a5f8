"""Which module fits each family. It has `fit(job, **options)`, and its keyword arguments are the family's options."""

FAMILIES = {
    "auto": "default.source.select",
    "replica": "replica.select",
    "tarma": "families.tarma",
    "arta": "families.arta",
    "capp": "families.capp",
    "mmpp": "families.mmpp",
    "scene": "families.scene",
    "mginf": "families.mginf",
    "fgn": "families.fgn",
    "cascade": "families.cascade",
}
OF_LOADS = "scene", "mginf", "fgn", "cascade"
"""These model one load for each slot."""
