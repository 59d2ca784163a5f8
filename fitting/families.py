"""Which module fits each family. It has `fit(job, **options)`, and its keyword arguments are the family's options."""

FAMILIES = {
    "auto": "auto",
    "tarma": "tarma",
    "mmpp": "mmpp",
}
