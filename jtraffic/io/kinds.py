"""The name that each part of a model has in a model file. A name, and its class's fields, never change."""

KINDS = {
    "arma": "latent.arma.Arma",
    "pole_bank": "latent.pole_bank.PoleBank",
    "polynomial": "marginals.polynomial.Polynomial",
    "table": "marginals.table.Table",
    "transformed_gaussian": "models.transformed.TransformedGaussian",
}
