"""An ament_python package that pip can install too."""

import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (HERE / "mvlivo/version.py").read_text())[0]

SLAM = [
    'gtsam>=4.3; python_version >= "3.11"',
    # Python 3.10's last full release, 4.2, crashes with NumPy 2.
    'gtsam>=4.3a1; python_version < "3.11"',
    "small_gicp>=1.0",
]
VIZ = ["open3d>=0.20"]
VIEW = ["rerun-sdk>=0.24"]
LAS = ["laspy[lazrs]>=2.7", "pyproj>=3.3"]
VIDEO = ["av>=12"]
BATCH = ["distributed>=2024.8"]
EVALIO = ['evalio>=0.6; python_version >= "3.11"']
DETECTOR = ["timm>=1.0", "torch>=2.4", "torchvision", "transformers>=5"]
OUTSIDE_READERS = ["evo", "playwright", "plyfile", "pycolmap"]
TEST_TOOLS = ["mypy", "pytest", "pytest-xdist>=3.8", "ruff", "types-PyYAML"]


def files(pattern: str) -> list[str]:
    return sorted(str(path.relative_to(HERE)) for path in HERE.glob(pattern) if path.is_file())


setup(
    name="mvlivo",
    version=VERSION,
    description="LiDAR-inertial-visual odometry and mapping for ROS 2",
    long_description=(HERE / "README.md").read_text("utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.10",
    packages=find_packages(include=["mvlivo", "mvlivo.*"]),
    package_data={
        "mvlivo": ["py.typed"],
        "mvlivo.config": ["presets/*.yaml"],
        "mvlivo.ros": ["*.xml"],
    },
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/mvlivo"]),
        ("share/mvlivo", ["package.xml"]),
        ("share/mvlivo/launch", files("launch/*")),
        ("share/mvlivo/config", files("mvlivo/config/presets/*.yaml") + files("mvlivo/ros/*.xml")),
    ],
    install_requires=[
        "matplotlib>=3.6",
        "mcap>=1.6",
        "numba>=0.59",
        "numpy>=1.26",
        "opencv-python-headless>=4.8",
        "pillow>=10.1",
        "pyyaml>=5.4",
        "rich>=13",
        "rosbags>=0.11.1",
        "scipy>=1.11",
        "typer>=0.16",
        "zstandard>=0.19",
    ],
    extras_require={
        "slam": SLAM,
        "viz": VIZ,
        "view": VIEW,
        "las": LAS,
        "video": VIDEO,
        "batch": BATCH,
        "evalio": EVALIO,
        "detector": DETECTOR,
        "test": [*SLAM, *VIZ, *VIEW, *LAS, *VIDEO, *BATCH, *EVALIO, *OUTSIDE_READERS, *TEST_TOOLS],
    },
    entry_points={
        "console_scripts": [
            "mvlivo = mvlivo.cli.main:main",
            "mvlivo_node = mvlivo.ros.main:run_node",
            "mvlivo_play = mvlivo.ros.main:run_player",
        ]
    },
    zip_safe=False,
)
