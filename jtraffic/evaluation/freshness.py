"""Whether streams differ as fresh recordings of a source would: they are no copies, and neither too alike nor vague.

The tuned numbers were measured on the simulated sources of experiments/verdict_power.py, and on the public traces.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft
from jaxtyping import Float

from jtraffic.evaluation.stream_measures import Measured, Yardstick
from jtraffic.evaluation.verdict import Finding, factor

_PIECE = 48  # blocks in a piece that is looked for
_LONG_PIECE = 192  # or in one of a second size, which shows a fainter copy
_PIECES = 12
_MOST_POINTS = 2**16  # in a series that is searched, which leaves out the smallest blocks of a long trace
_LOWEST = 16  # frequencies that stand for the slow end of a spectrum
_EFFICIENCY = 0.37  # quartiles tell a Gaussian's deviation as well as this share of the sample would
_NEGLIGIBLE = 0.003  # a spread between means, as a share of the mean, that nobody would miss
_PARTS = 8  # of the trace, which show how widely whole streams may differ
_HARMLESS = 0.03  # a deviation of the load that any source may have between recordings, however steady its trace
_QUIETEST = 0.05  # a part's mean counts as at least this share of the whole's, as a coarse clock can make it 0
_UNEVEN = 0.25  # the deviation between parts from which a trace has calm and busy stretches
# Whole recordings of a source without memory differ a third as much as eighths do. Those of the drifting source of
# experiments/verdict_power.py, whose memory outlasts them, differ 1.4 times as much, and up to 3.4 times in 150 trials.
# Default fits of 21 public traces gave at most 1.1.
_FAIR_WIDTH, _POOR_WIDTH = 2, 5
_COPIED = {"copying of the trace": "the trace", "copying between streams": "one timeline"}

Series = Float[np.ndarray, "events channels"]


def copy_findings(trace: Series, streams: Sequence[Series]) -> Iterator[Finding]:
    """Look for pieces of the streams in the trace, and then in the first stream, at several sizes of block.

    A source may repeat itself, as a cycle does. So the mark to beat is how well pieces of a series match the rest of
    that same series, and the error is the share of the way from that mark to a perfect match.
    """
    events = len(trace)
    blocks = [4**power for power in range(12) if 3 * _PIECE * 4**power <= events <= _MOST_POINTS * _stride(4**power)]
    if not trace.size or not blocks or len(streams) < 2:
        return
    sums = [np.cumsum(each, axis=0, dtype=np.float64) for each in (trace, *streams)]
    changes = {block: [_changes(each, block) for each in sums] for block in blocks}
    for place, (name, copied) in enumerate(_COPIED.items()):
        found = [
            _copy_finding(name, copied, block, piece, series[place:])
            for block, series in changes.items()
            for piece in sorted({_PIECE, min(_LONG_PIECE, events // (3 * block))})
        ]
        if measured := [finding for finding in found if finding is not None]:
            yield max(measured, key=lambda finding: finding.weakness)


def _copy_finding(name: str, copied: str, block: int, piece: int, series: Sequence[Series]) -> Finding | None:
    own, made = _best_matches(series[0], series[1:], piece * block // _stride(block))
    if min(len(own), len(made)) < _PIECES // 2:
        return None
    room, noise = max(1 - own.mean(), 0.1), np.sqrt(own.var() / len(own) + made.var() / len(made))
    text = (
        f"pieces of {piece * block:,} events line up with {copied} at a correlation of {made.mean():.2f}, where "
        f"{own.mean():.2f} is to be expected"
    )
    finding = Finding("freshness", text, max(made.mean() - own.mean(), 0) / room, 0.35, 0.6, 3 * noise / room, name)
    return finding._replace(text=f"they copy {copied}, as {text.replace(copied, 'it')}") if finding.level else finding


def _stride(block: int) -> int:
    return max(block // 4, 1)


def _changes(sums: Series, block: int) -> Series:
    """The relative changes from one block's totals to the next, from each channel's running sum.

    Changes leave out slow drift, which any two series may share. They are clipped, so that no burst decides a match.
    """
    sums, step = sums[:: _stride(block)], block // _stride(block)
    totals = sums[step:] - sums[:-step]
    changes = (totals[step:] - totals[:-step]) / (abs(totals[step:]) + abs(totals[:-step]) + 1e-30)
    changes[abs(changes) < 1e-4] = 0  # rounding
    return np.clip(changes / (abs(changes).mean(axis=0) + 1e-30), -2, 2).astype(np.float32)


def _best_matches(series: Series, others: Sequence[Series], length: int) -> tuple[np.ndarray, np.ndarray]:
    """The best correlation with the series, over all shifts, of its own pieces and of the others'.

    No piece is matched where it stands in the series itself. Pieces that hardly change are left out.
    """
    size = scipy.fft.next_fast_len(len(series), real=True)
    spectrum, energy = scipy.fft.rfft(series.T, size), np.append(0, np.square(series).sum(axis=1).cumsum(dtype=float))
    norms = np.sqrt(np.maximum(energy[length:] - energy[:-length], 1))
    own, made = list[float](), list[float]()
    for index, start in enumerate(np.linspace(0, len(series) - length, _PIECES).astype(int)):
        for source, best in ((series, own), (others[index % len(others)], made)):
            piece = source[start : start + length]
            if np.count_nonzero(piece) >= length / 4:
                products = scipy.fft.irfft((spectrum * scipy.fft.rfft(piece.T, size).conj()).sum(axis=0), size)
                matches = products[: len(norms)] / norms / np.linalg.norm(piece)
                if source is series:
                    matches[max(start - length // 2, 0) : start + length // 2] = 0
                best.append(matches.max())
    return np.array(own), np.array(made)


def spread_findings(yardstick: Yardstick, real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    """Whether the means of whole streams differ as much as the slow variation within them, and in the trace, implies.

    The variance of a mean is the spectrum at frequency 0, and the median of the lowest frequencies estimates that from
    one series without heeding a cycle. Long memory makes the true variance larger, so this is the least to expect.
    """
    if len(made) < 4 or len(real.profile) < 4 * _LOWEST:
        return
    profiles = np.array([each.profile for each in (real, *made)])
    power = abs(np.fft.rfft(profiles, axis=1)[:, 1 : _LOWEST + 1] / profiles.shape[1]) ** 2
    implied = np.sqrt(np.median(power, axis=1) / np.log(2))
    needed, spread = np.minimum(implied[0], np.median(implied[1:], axis=0)), _central_deviation(profiles[1:].mean(1))
    # The sample's deviation falls this far short once in a thousand (Wilson and Hilferty's form of chi-squared).
    ninth = 2 / (9 * _EFFICIENCY * (len(made) - 1))
    chance = -1.5 * np.log(max(1 - ninth - 3.1 * ninth**0.5, 0.01))
    for column, least, found in zip(yardstick.load_columns, needed, spread, strict=True):
        name = yardstick.trace.channels[column]
        unit = abs(yardstick.trace[name]).mean()
        if least > _NEGLIGIBLE * unit:
            error = np.log(least / max(found, least / 1000))
            cause = "the streams are too alike, as " if error > max(np.log(2), chance) else ""
            text = (
                f"{cause}the mean of {name} differs between streams by {found / unit:.1%}, where its variation in the "
                f"trace implies {least / unit:.1%} or more"
            )
            title = f"the lack of spread in {name}"
            yield Finding("freshness", text, max(error, 0), np.log(2), np.log(4), chance, title, "factor")


def width_findings(yardstick: Yardstick, real: Measured, made: Sequence[Measured]) -> Iterator[Finding]:
    """The central half of the streams decides, so a few far ones are no fault. No chance excuses this error."""
    if len(made) < 4:
        return
    parts, wholes = _levels(yardstick, _parts(real)), _levels(yardstick, np.array([x.profile.mean(0) for x in made]))
    for name, levels in wholes.items():
        within = parts[name].std(ddof=1)
        error = np.log(max(_central_deviation(levels) / np.hypot(within, _HARMLESS), 1))
        low, high = np.exp(np.quantile(levels, [0.25, 0.75]))
        text = (
            f"{name} differs {factor(error)} times as much between streams as between eighths of the trace, and half "
            f"of the streams lie outside {low:.0%} to {high:.0%} of the trace's"
        )
        title = f"the excess of spread in {name}"
        yield Finding("width", text, error, np.log(_FAIR_WIDTH), np.log(_POOR_WIDTH), 0.0, title, "factor")


def _central_deviation(values: np.ndarray) -> np.ndarray:
    """Along the first axis, the deviation of a Gaussian whose central half is as wide as that of the values."""
    return np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0) / 1.349


def is_uneven(yardstick: Yardstick, real: Measured) -> bool:
    """Whether the trace has calm and busy stretches on a clock, which could be fitted apart."""
    timed = "gap" in yardstick.trace.channels and len(real.profile) >= _PARTS
    return timed and any(levels.std(ddof=1) > _UNEVEN for levels in _levels(yardstick, _parts(real)).values())


def _parts(real: Measured) -> Float[np.ndarray, "parts load_columns"]:
    return np.array([part.mean(axis=0) for part in np.array_split(real.profile, _PARTS)])


def _levels(yardstick: Yardstick, means: Float[np.ndarray, "series load_columns"]) -> dict[str, np.ndarray]:
    """Logarithms of the means over the trace's: of the load, where gap and work both vary, or else of each channel.

    A channel with negative values has no such ratio, so its difference counts, in units of its mean size.
    """
    trace, levels = yardstick.trace, {}
    for column, mean in zip(yardstick.load_columns, means.T, strict=True):
        values = trace.values[:, column]
        ratio = 1 + (mean - values.mean()) / abs(values).mean()
        levels[trace.channels[column]] = ratio - 1 if values.min() < 0 else np.log(np.maximum(ratio, _QUIETEST))
    if trace.work is not None and levels.keys() == {"gap", trace.work}:
        return {"the load": levels[trace.work] - levels["gap"]}
    return {f"the mean of {name}": level for name, level in levels.items()}
