"""What XLA would run on an NVIDIA A100, found without one: it compiles for a description of the device."""

import math
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

# From NVIDIA's data sheet for the A100 SXM4 80GB, and the CUDA programming guide's table for compute capability 8.0.
BYTES_PER_S, CORES, LANES, GIGAHERTZ = 2039e9, 108, 64, 1.41
OPERATIONS_PER_S = 2 * CORES * LANES * GIGAHERTZ * 1e9  # in float32, with a multiply-add counted as two
_FIGURES = {
    "core_count": CORES,
    "fpus_per_core": LANES,
    "clock_rate_ghz": GIGAHERTZ,
    "memory_bandwidth": int(BYTES_PER_S),
    "device_memory_size": 80 * 10**9,
    "l2_cache_size": 40 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 64 << 10,
    "registers_per_core_limit": 64 << 10,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_DESCRIPTION = (
    f"gpu_device_info {{ {' '.join(f'{name}: {x}' for name, x in _FIGURES.items())} "
    'cuda_compute_capability { major: 8 } } platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$", re.M)
_LAUNCHES = ("fusion", "custom-call", "sort", "copy")
_FREE = (
    "parameter constant broadcast bitcast reshape transpose tuple get-tuple-element slice dynamic-slice iota".split()
)


def install(folder: Path) -> None:
    """XLA's compiler for CUDA, without NVIDIA's libraries. In a folder of its own, JAX does not take it for a GPU."""
    print(f"Installing XLA's compiler for CUDA into {folder}", flush=True)
    packages = [f"jax-cuda13-{part}=={jaxlib.__version__}" for part in ("plugin", "pjrt")]
    options = "--quiet", "--upgrade", "--no-deps", "--target", folder
    subprocess.run([sys.executable, "-m", "pip", "install", *options, *packages], check=True)


def compiled(function: Callable[..., Any], *arguments: tuple[tuple[int, ...], str]) -> Any:
    """`arguments` are shapes and dtypes."""
    from jax.experimental import topologies

    devices = topologies.get_topology_desc("a100", "cuda", target_config=_DESCRIPTION, topology="1x1x1").devices
    placed = jax.NamedSharding(jax.sharding.Mesh(devices, ("d",)), jax.P())
    return jax.jit(function).lower(*(jax.ShapeDtypeStruct(*x, sharding=placed) for x in arguments)).compile()


def _sizes(shape: str) -> list[tuple[int, int]]:
    """Each array's number of entries, and the bytes in one."""
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return [(math.prod(map(int, filter(None, axes.split(",")))), int(bits or 8) // 8) for bits, axes in arrays]


def common_path(text: str) -> Counter[str]:
    """Launches, waits, bytes and operations, when no row needs a later tier.

    A loop of known length counts as often as it turns. A branch, or a loop of unknown length, is one wait: the host
    must read a result before it can go on. Each launch is taken to read its operands and write its results once.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*?\{\n(.*?)^\}", text, re.M | re.S))

    def count(name: str, fused: bool) -> Counter[str]:
        total: Counter[str] = Counter()
        found = _INSTRUCTION.findall(bodies[name])
        shapes = {own: _sizes(shape) for own, shape, *_ in found}
        for own, _, kind, operands, rest in found:
            inputs = [shapes.get(x, []) for x in re.findall(r"%([\w.-]+)", operands)]
            called = re.search(r"(?:calls|body|to_apply)=%([\w.-]+)", rest)
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
            if kind == "while" and turns and called:
                total += {key: x * int(turns[1]) for key, x in count(called[1], False).items()}
            elif kind in ("while", "conditional"):
                total["waits"] += 1
            elif kind in ("call", "fusion") and called:
                total += count(called[1], fused or kind == "fusion")
            elif kind == "dot" or "gemm" in rest and kind == "custom-call":
                a, b, result = (x[0][0] for x in (*inputs[:2], shapes[own]))
                total["operations"] += round(2 * (a * b * result) ** 0.5)  # m k, k n and m n give m k n
            elif fused and kind not in _FREE and kind != "dynamic-update-slice":
                total["operations"] += (inputs[0] if kind == "reduce" else shapes[own])[0][0]
            if kind in _LAUNCHES and not fused:
                arrays = [x for part in (*inputs, shapes[own]) for x in part]
                total += {"launches": 1, "bytes": sum(math.prod(x) for x in arrays)}
        return total

    entry = re.search(r"^ENTRY %(\S+)", text, re.M)
    assert entry is not None
    return count(entry[1], False)


def figures(program: Any, n_rows: int) -> dict[str, Any]:
    counts = common_path(program.as_text())
    per_row = np.array([counts["bytes"], counts["operations"]]) / n_rows
    return {
        "launches": counts["launches"],
        "waits": counts["waits"],
        "temporary_gb": program.memory_analysis().temp_size_in_bytes / 1e9,
        "bytes_per_row": per_row[0],
        "operations_per_row": per_row[1],
        "roofline_bound_rows_per_s": 1 / (per_row / [BYTES_PER_S, OPERATIONS_PER_S]).max(),
    }


if __name__ == "__main__":
    install(Path(sys.prefix, "cuda"))
