"""Starts the node, and optionally RViz and a bag."""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.events.process import ProcessExited
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchContext, LaunchDescription

ARGUMENTS = {
    "config": ("", "A preset's name or a YAML file"),
    "bag": ("", "A ROS 1 or ROS 2 bag to replay once the node is ready"),
    "output": ("", "A result folder, which is finished when the node stops"),
    "slam": ("", "Whether to adjust bundles and close loops; by default, as the config says"),
    "atlas": ("", "A folder of stored maps that the run joins and is added to"),
    "localize": ("", "An atlas, or a PLY or PCD cloud, to localise in"),
    "rviz": ("false", "Whether to open RViz"),
    "namespace": ("", "The namespace of the nodes"),
    "use_sim_time": ("", "Whether to follow /clock; by default, only with a bag"),
}
SECONDS_TO_SAVE = "120"


def generate_launch_description() -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=nodes)])


def nodes(context: LaunchContext) -> list[Node]:
    given = {name: context.launch_configurations[name] for name in ARGUMENTS}
    clock = {
        "use_sim_time": is_true("use_sim_time", given["use_sim_time"] or str(bool(given["bag"])))
    }
    common = {"namespace": given["namespace"], "output": "screen"}
    config = texts({"config": given["config"]})
    paths = texts(
        {
            "ros.output": given["output"],
            "slam.atlas": given["atlas"],
            "slam.localize": given["localize"],
        }
    )
    slam = {"slam.enabled": is_true("slam", given["slam"])} if given["slam"] else {}
    started = [
        Node(
            package="mvlivo",
            executable="mvlivo_node",
            parameters=[clock | config | paths | slam],
            sigterm_timeout=SECONDS_TO_SAVE,
            on_exit=Shutdown(),
            **common,
        )
    ]
    if given["bag"]:
        parameters = [config | texts({"bag": given["bag"]})]
        started.append(
            Node(
                package="mvlivo",
                executable="mvlivo_play",
                parameters=parameters,
                on_exit=stop_on_failure,
                **common,
            )
        )
    if is_true("rviz", given["rviz"]):
        layout = ["-d", str(Path(__file__).with_name("mvlivo.rviz"))]
        started.append(
            Node(
                package="rviz2", executable="rviz2", arguments=layout, parameters=[clock], **common
            )
        )
    return started


def texts(values: dict[str, str]) -> dict[str, ParameterValue]:
    """Those that are set, typed so that a path is never read as YAML."""
    return {name: ParameterValue(value, value_type=str) for name, value in values.items() if value}


def is_true(name: str, value: str) -> bool:
    if value.lower() not in ("true", "1", "false", "0"):
        raise ValueError(f"{name} is {value!r}, but it must be true or false.")
    return value.lower() in ("true", "1")


def stop_on_failure(event: ProcessExited, _: LaunchContext) -> Shutdown | None:
    return Shutdown(reason="the bag cannot be played") if event.returncode else None
