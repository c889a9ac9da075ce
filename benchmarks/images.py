"""What a noisy image costs as the start and as the diffusivity, against the formula behind it.

python benchmarks/images.py [PIXELS]
"""

import sys
import tempfile
import time
from pathlib import Path

import dolfinx_tfpe as tfpe

import numpy as np
from PIL import Image

FORMULA = "1000 * (1 - 0.8 * exp(-80 * ((x - 0.5)^2 + (y - 0.5)^2)))"


def run(**data):
    """The CPU time, and the mass."""
    started = time.process_time()
    given = {"initial": FORMULA, "diffusivity": FORMULA} | {k: f() for k, f in data.items()}
    mesh = tfpe.box([0, 0], [1, 1], [64, 64])
    result = tfpe.solve(tfpe.Problem(mesh, alpha=0.7, boundary="reflecting", **given), 1e-6)
    return time.process_time() - started, result.observables["mass"][-1]


def main(side):
    x = (np.arange(side) + 0.5) / side - 0.5
    counts = np.random.default_rng(0).poisson(1000 - 800 * np.exp(-80 * (x**2 + x[:, None] ** 2)))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "frame.tif")
        Image.fromarray(counts.astype(np.uint16)).save(file)

        def image():
            return tfpe.Grid.read(file, [0, 0], [1, 1])

        for key in "initial", "diffusivity":
            # The first runs compile.
            run(**{key: image})
            plain, _ = min(run(), run())
            seconds, mass = run(**{key: image})
            print(f"{side}² pixels as {key}: {seconds:.2f} s, against {plain:.2f} s for a formula")
            if key == "initial":
                print(f"  its mass misses the pixels' sum by {abs(mass / counts.mean() - 1):.1e}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2048)
