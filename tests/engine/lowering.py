"""Read the program that a GPU or a TPU would get, which needs neither."""

import re

from jax.extend.mlir.ir import WalkResult

# Kernels of JAX's own that run on the device. Any other custom call may be a trip to the host.
_ON_DEVICE = re.compile(
    r"Sharding|AllocateBuffer|Eigh|Qr|LuDecomposition|ProductOfElementary.*|cu(solver|blas|_lu|_three).*"
)


def assert_suits_an_accelerator(traced, conditionals=0):
    """`traced` is what `jax.jit(function).trace` gives."""
    for platform in ("cuda", "tpu"):
        lowered = traced.lower(lowering_platforms=(platform,))
        text = lowered.as_text()
        assert "xla_cpu" not in text and "optimization_barrier" not in text
        branches = _operations(lowered.compiler_ir().operation) if re.search(r"stablehlo\.(case|if)", text) else []
        assert sum(map(_is_conditional, branches)) == conditionals
        assert not [call for call in re.findall(r"custom_call @([\w.]+)", text) if not _ON_DEVICE.fullmatch(call)]
        assert not re.search(r"[<x]f64>|stablehlo\.(send|recv|infeed|outfeed)", text)
        products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
        assert not [line for line in products if line.count("HIGHEST") != 2]


def _operations(operation):
    found = []

    def note(each):
        found.append(each)
        return WalkResult.ADVANCE

    operation.walk(note)
    return found


def _is_conditional(operation):
    """JAX's own choices by platform leave cases that have one branch, or a constant for an index."""
    if operation.name not in ("stablehlo.case", "stablehlo.if") or len(operation.regions) < 2:
        return False
    return getattr(operation.operands[0].owner, "name", None) != "stablehlo.constant"
