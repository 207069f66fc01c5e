"""A note's risks under fitted local vols: the wait for the first, and the time to an error. Beside the release."""

from experiments.benchmarks.processes import SETUP, run
from experiments.benchmarks.startup import ROOT, released

RISKS = """
import numpy as np, warnings
warnings.simplefilter("ignore")
maturities, strikes = np.repeat([0.25, 0.5, 1, 2, 3], 7), np.tile([60.0, 70, 80, 90, 100, 110, 125], 5)
distances = np.log(strikes / 100) / maturities**0.4
sheets = [jm.Quotes(maturities, strikes, vol - 0.12 * distances + 0.05 * distances**2) for vol in (0.2, 0.25, 0.3)]
model = jm.Correlated([jm.LocalVol.from_quotes(sheet, 100, 0.03, 0.01) for sheet in sheets], 0.5)
note = jm.Autocallable(np.arange(1, 13) / 4, [100] * 3, coupon=0.02, coupon_level=0.8, memory=True)
def timed(verb, *arguments, **options):
    start = time.process_time()
    found = jax.block_until_ready(verb(note, model, *arguments, **options))
    print(time.process_time() - start)
    return found
timed(jm.sensitivities, paths=4096)
timed(jm.greeks, which=("delta", "gamma"), paths=4096)
jm.greeks(note, model, which="delta", paths=2**15)
print(np.mean(timed(jm.greeks, 1, which="delta", paths=2**15).delta.stderr ** 2) ** 0.5)
"""


def note_risks() -> None:
    with released() as release:
        sides = [run("-P", "-c", SETUP + RISKS, PYTHONPATH=str(source)).words[:4] for source in (release, ROOT)]
    firsts, warm = [], []
    for name, words in zip(("the release", "ours"), sides, strict=True):
        risks, gamma, seconds, stderr = map(float, words)
        firsts.append(risks + gamma), warm.append(seconds * stderr**2)
        print(
            f"{name}: processor time of {risks:.1f} s for the first sensitivities, and {gamma:.1f} s for delta and "
            f"gamma; warm, deltas to {stderr:.2g} in {seconds:.1f} s"
        )
    print(f"the first take {firsts[0] / firsts[1]:.1f} times less, and an error in delta {warm[0] / warm[1]:.1f} times")
