"""Which module fits each family. It has `fit(job, **options)`, and its keyword arguments are the family's options."""

FAMILIES = {
    "auto": "auto",
    "tarma": "tarma",
    "arta": "arta",
    "capp": "capp",
    "mmpp": "mmpp",
    "scene": "scene",
    "mginf": "mginf",
    "fgn": "fgn",
    "cascade": "cascade",
}
