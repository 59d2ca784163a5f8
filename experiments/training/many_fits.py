"""What `fit_many` gives up beside the default fit, on the gaps and sizes of the public traces.

The table has the factors by which queue delay is off, typically and at worst, as `jt.assess` finds them.
"""

import time
import warnings

import jtraffic as jt
from experiments.training.train_on_generated import TRACES, gaps_and_sizes


def main() -> None:
    warnings.simplefilter("ignore")
    traces = [gaps_and_sizes(name) for name in TRACES]
    began = time.process_time()
    together = jt.fit_many(traces)
    between = time.process_time()
    alone = [jt.fit(trace) for trace in traces]
    ended = time.process_time()
    print("| trace | `fit_many` | `fit` |\n|---|---|---|")
    for name, trace, *models in zip(TRACES, traces, together, alone, strict=True):
        errors = ("{:.2f} / {:.2f}".format(*jt.assess(model, trace).queue_errors) for model in models)
        print(f"| {name} | {' | '.join(errors)} |", flush=True)
    print(f"| processor seconds for all | {between - began:.0f} | {ended - between:.0f} |")


if __name__ == "__main__":
    main()
