#!/usr/bin/env bash
# From a sourced ROS 2 to a node that starts: install_node.sh [WORKSPACE]
# The workspace is by default the one in whose src/ this repository lies.
set -euo pipefail
source=$(cd "$(dirname "$0")/.." && pwd)
workspace=${1:-${source%/src/*}}
extras=${MVLIVO_EXTRAS-slam}

fail() {
  echo "Error: $*" >&2
  exit 2
}

python3 -c 'import rclpy' 2>/dev/null ||
  fail "python3 cannot import rclpy. Source ROS 2 first: source /opt/ros/DISTRO/setup.bash"
python3 -c 'import ensurepip, colcon_core' 2>/dev/null ||
  fail "venv or colcon is missing: sudo apt install python3-venv python3-colcon-common-extensions"

mkdir -p "$workspace"
cd "$workspace"
python3 -m venv --system-site-packages .venv
python=$PWD/.venv/bin/python

# The libraries that setup.py names, as one line each.
requirements=$(cd "$source" && "$python" - "$extras" <<'END'
import runpy, sys, setuptools

def show(install_requires, extras_require, **_):
    extras = (line for name in sys.argv[1].split(",") if name for line in extras_require[name])
    print(*install_requires, *extras, sep="\n")

setuptools.setup = show
runpy.run_path("setup.py")
END
)
# ROS 2's compiled packages need the NumPy that they were built with, by its major version.
if python3 -c 'import numpy, sys; sys.exit(not numpy.__version__.startswith("1."))'; then
  requirements+=$'\nnumpy==1.26.*\nopencv-python-headless==4.11.*'
fi
"$python" -m pip install --quiet --requirement <(echo "$requirements")

# With this Python, or the executables would start the system's.
"$python" -m colcon build --paths "$source"

set +u
source install/setup.bash
echo "Compiling the kernels. This happens once, and takes a minute or two."
"$python" -c 'import mvlivo.ros.node'
"$python" -m mvlivo compile
echo "Done. In each new shell: source $PWD/install/setup.bash"
echo "Then: ros2 launch mvlivo mvlivo.launch.py"
