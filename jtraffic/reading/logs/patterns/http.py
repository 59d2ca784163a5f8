"""The pieces that logs of HTTP requests share, so that all call them `method`, `path`, `bytes` and `duration`."""

import polars as pl

QUOTED = r'(?:[^"\\]|\\.)*'  # what stands between quotation marks, which may hold escaped ones


def of_url(url: pl.Expr) -> dict[str, pl.Expr]:
    """The path has no query, and no host, which only a proxy's URLs have."""
    path = url.str.extract(r"^(?:[a-z]+://[^/?]*)?([^? ]*)")
    return {"path": path.replace("", "/").fill_null("-")}


def of_request(request: pl.Expr) -> dict[str, pl.Expr]:
    """The parts of a request line, such as `GET /a?b HTTP/1.1`."""
    url = request.str.extract(r"^[A-Z]+ +(\S+)")
    return {"method": request.str.extract(r"^([A-Z]+) ").fill_null("-"), "url": url.fill_null("-"), **of_url(url)}


def sent(group: str) -> pl.Expr:
    """Servers write `-` for a response with no body."""
    return pl.col(group).replace("-", "0")


def seconds(group: str, per_second: float = 1.0) -> pl.Expr:
    """A duration in seconds. Servers write `-` or -1 where it is unknown."""
    number = pl.col(group).cast(pl.Float64, strict=False)
    return pl.when(number >= 0).then(number / per_second)
