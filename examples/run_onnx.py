"""Track two links with an exported twin, from NumPy and ONNX Runtime alone.

unfolded-et export --grid 4,96 --out twin.onnx
python examples/run_onnx.py twin.onnx
"""

import sys

import numpy as np
import onnxruntime

session = onnxruntime.InferenceSession(sys.argv[1])
shapes = {each.name: each.shape[1:] for each in session.get_inputs()}
outputs = [each.name for each in session.get_outputs()]
links, (antennas, tones, _), noise_var = 2, shapes["y"], 0.1

memory = {name: np.zeros((links, *shape), np.float32) for name, shape in shapes.items() if name.startswith("memory.")}
mask = np.tile(np.arange(tones) % 2 == 0, (links, 1))
rng, (link, antenna, tone) = np.random.default_rng(0), np.ogrid[:links, :antennas, :tones]

for epoch in range(12):
    H = np.exp(1j * (0.1 * epoch + (1 + link) * antenna - 0.2 * tone))
    y = np.stack([H.real, H.imag], -1) + rng.normal(0, np.sqrt(noise_var / 2), (*H.shape, 2))
    pilots = {"y": y.astype(np.float32), "mask": mask, "noise_var": np.full(links, noise_var, np.float32)}
    result = dict(zip(outputs, session.run(None, memory | pilots), strict=True))
    memory = {name: result[name.replace("memory.", "next.")] for name in memory}

error = np.mean(np.abs(result["H"] @ [1, 1j] - H) ** 2)
print(f"MSE {10 * np.log10(error):.1f} dB, predicted {10 * np.log10(result['variance'].mean()):.1f} dB")
