"""Which machine code a processor can run."""

#: LLVM's names for a platform, a processor, and its features, as in "+avx2,-avx512f".
Target = tuple[str, str, str]

#: The level of instructions that an image's kernels are compiled for: AVX2 and FMA.
PORTABLE = "x86-64-v3"
_PORTABLE_FEATURES = (
    *("cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"),
    *("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"),
)


def runs_portable_code(features: str) -> bool:
    """Whether a processor with these features has every instruction of the portable level."""
    return all(f"+{name}" in features.split(",") for name in _PORTABLE_FEATURES)


def runnable_on(host: Target) -> list[Target]:
    """The targets whose code runs on a processor, its own first."""
    platform, _, features = host
    return [host, (platform, PORTABLE, "")] if runs_portable_code(features) else [host]
