"""People and vehicles in an image, by an object detector from Hugging Face."""

import math
from typing import Any

import cv2
import numpy as np

from mvlivo.errors import ConfigError
from mvlivo.extras import require

# In the words of COCO, Pascal VOC, Cityscapes and KITTI.
_MOVERS = {
    *("person", "pedestrian", "rider", "cyclist"),
    *("bicycle", "motorcycle", "motorbike", "car", "van", "bus", "truck", "tram", "train"),
}
_LEAST_SCORE = 0.7
_PIXELS = 250_000  # that the model is shown; its cost is in proportion
_SIDE_STEP = 32  # backbones halve an image five times


class Detector:
    def __init__(self, name: str) -> None:
        """`name` is a model on the hub, or a folder. Code that comes with a model is never run."""
        self._torch = require("torch", "detector", "camera.detector")
        transformers = require("transformers", "detector", "camera.detector")
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        try:
            self._processor = transformers.AutoImageProcessor.from_pretrained(
                name, trust_remote_code=False
            )
            model = transformers.AutoModelForObjectDetection.from_pretrained(
                name, trust_remote_code=False
            )
        except Exception as error:  # the hub, the files and each model have errors of their own
            raise ConfigError(
                f"camera.detector is {name!r}, which does not load: "
                f"{' '.join(str(error).split()):.400} Name an object detector, such as "
                "facebook/detr-resnet-50, or a folder that holds one."
            ) from None
        self._model = model.to("cuda" if self._torch.cuda.is_available() else "cpu")
        self._movers = mover_labels(name, model.config.id2label)

    def mask(self, pixels: np.ndarray) -> np.ndarray:
        """True in the boxes of people and vehicles. It has a size of its own."""
        shown = _for_model(pixels)
        inputs = self._processor(images=shown, do_resize=False, return_tensors="pt")
        with self._torch.inference_mode():
            outputs = self._model(**inputs.to(self._model.device))
        (found,) = self._processor.post_process_object_detection(
            outputs, threshold=_LEAST_SCORE, target_sizes=[shown.shape[:2]]
        )
        boxes = found["boxes"].cpu().numpy()[np.isin(found["labels"].cpu().numpy(), self._movers)]
        return filled(boxes, shown.shape[:2])


def mover_labels(name: str, labels: dict[Any, str]) -> list[int]:
    movers = [int(number) for number, label in labels.items() if label.lower() in _MOVERS]
    if not movers:
        raise ConfigError(
            f"camera.detector is {name!r}, which has no label for people or vehicles "
            f"({', '.join(sorted(_MOVERS))}). Choose one that was trained on COCO."
        )
    return movers


def filled(boxes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Boxes are left, top, right, bottom, and may reach past the image."""
    mask = np.zeros(shape, bool)
    for left, top, right, bottom in np.maximum(boxes, 0):
        mask[int(top) : math.ceil(bottom), int(left) : math.ceil(right)] = True
    return mask


def _for_model(pixels: np.ndarray) -> np.ndarray:
    steps = math.sqrt(_PIXELS / math.prod(pixels.shape[:2])) / _SIDE_STEP
    size = [_SIDE_STEP * max(round(side * steps), 1) for side in pixels.shape[1::-1]]
    resized = cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)
    return cv2.cvtColor(resized, cv2.COLOR_GRAY2RGB) if resized.ndim == 2 else resized
