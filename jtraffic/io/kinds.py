"""The name that each part of a model has in a model file. A name, and its class's fields, never change."""

KINDS = {
    "arma": "latent.arma.Arma",
    "arrival_chain": "models.arrival_chain.ArrivalChain",
    "markov_arrivals": "models.mmpp.MarkovArrivals",
    "markov_counts": "models.markov_counts.MarkovCounts",
    "batched": "models.batched.Batched",
    "fill": "marginals.fill.Fill",
    "labelled": "models.labelled.Labelled",
    "modulated": "latent.modulated.Modulated",
    "periodic": "models.periodic.Periodic",
    "pole_bank": "latent.pole_bank.PoleBank",
    "polynomial": "marginals.polynomial.Polynomial",
    "slotted": "models.slotted.Slotted",
    "table": "marginals.table.Table",
    "transformed_gaussian": "models.transformed.TransformedGaussian",
}
