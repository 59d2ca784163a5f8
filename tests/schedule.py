"""Which tests share a worker, and in what order. A worker traces a program once, so tests with the same go together."""

# The longest groups are first. The files that no group names follow one by one, and so the workers end together.
GROUPS = {
    "families": ("release/", "models/test_protocol.py", "storage/", "entities/test_sharing.py"),
    "default": ("fitting/default/", "fitting/replica/", "fitting/test_groups.py", "fitting/test_many.py"),
    "small-jobs": ("writing/", "entities/", "slots/", "inference/", "cli/", "models/test_stack.py"),
    "manual": ("test_docs.py", "test_docstrings.py"),
    "engine": ("engine/",),
    "descents": ("fitting/",),
    "verdicts": ("evaluation/", "plots/", "report/", "backtesting/"),
}
_FILES = "models/", "latent/", "marginals/"

# These draw millions of events from textures, or compare optimised programs with others.
OPTIMISED = "engine/test_generate", "engine/test_store", "fitting/default/", "fitting/replica/", "latent/banked/"


def group_of(path):
    """For the path of a file within the folder of tests."""
    return next((name for name, places in GROUPS.items() if path.startswith(places)), path.replace("/", "."))


def turn_of(path):
    group = group_of(path)
    return [*GROUPS].index(group) if group in GROUPS else len(GROUPS) + (not path.startswith(_FILES))
