"""Starts the node, and optionally RViz and a bag. Any setting is an argument, such as mode:=lio."""

import difflib
from pathlib import Path

from launch.actions import DeclareLaunchArgument, GroupAction, LogInfo, OpaqueFunction, Shutdown
from launch.events.process import ProcessExited
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import Action, LaunchContext, LaunchDescription

ARGUMENTS = {
    "config": ("", "A preset's name or a YAML file"),
    "mode": ("", "livo, lio or lo; by default, as the config says"),
    "bag": ("", "A ROS 1 or ROS 2 bag to replay once the node is ready"),
    "rate": ("", "The bag's speed; by default, 1"),
    "exit_at_end": ("false", "Whether to save and exit when the bag has ended"),
    "respawn": ("false", "Whether to start the node again when it has ended"),
    "output": ("", "A result folder, which is finished when the node stops"),
    "slam": ("", "Whether to adjust bundles and close loops; by default, as the config says"),
    "atlas": ("", "A folder of stored maps that the run joins and is added to"),
    "localize": ("", "An atlas, or a PLY or PCD cloud, to localise in"),
    "rviz": ("false", "Whether to open RViz"),
    "namespace": ("", "The namespace of the nodes"),
    "use_sim_time": ("", "Whether to follow /clock; by default, only with a bag"),
}
SECONDS_TO_SAVE = "120"
# Other launch files have an argument `output` too, for where their nodes print.
LOG_TARGETS = ("screen", "log", "both", "own_log", "full")


def generate_launch_description() -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    # In a group, so that these defaults do not reach the files that are included later.
    return LaunchDescription([GroupAction([*declarations, OpaqueFunction(function=nodes)])])


def nodes(context: LaunchContext) -> list[Action]:
    given = {name: context.launch_configurations[name] for name in ARGUMENTS}
    clock = {
        "use_sim_time": is_true("use_sim_time", given["use_sim_time"] or str(bool(given["bag"])))
    }
    common = {"namespace": given["namespace"], "output": "screen"}
    config = texts({"config": given["config"], "launch_arguments": assignments(context)})
    paths = texts(
        {
            "ros.output": "" if given["output"] in LOG_TARGETS else given["output"],
            "ros.view_frame": "mvlivo_view" * is_true("rviz", given["rviz"]),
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
            respawn=is_true("respawn", given["respawn"]),
            respawn_delay=1.0,
            # A replay is pointless without the node, but a robot must go on.
            on_exit=Shutdown() if given["bag"] else None,
            **common,
        )
    ]
    if given["bag"]:
        parameters = [config | texts({"bag": given["bag"], "rate": given["rate"]})]
        started.append(
            Node(
                package="mvlivo",
                executable="mvlivo_play",
                parameters=parameters,
                on_exit=Shutdown()
                if is_true("exit_at_end", given["exit_at_end"])
                else stop_on_failure,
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
    return [*unknown_arguments(context), *started]


def assignments(context: LaunchContext) -> str:
    """The node takes those that are its settings, and names one that seems misspelt."""
    values = context.launch_configurations
    names = [name for name in values if "." in name] + ["mode"] * bool(values["mode"])
    return "\n".join(f"{name}={values[name]}".replace("\n", " ") for name in names)


def unknown_arguments(context: LaunchContext) -> list[Action]:
    """Only a warning, since they may be meant for a launch file that includes this one."""
    names = (argument.partition(":=")[0] for argument in context.argv if ":=" in argument)
    return [
        LogInfo(
            msg=f"Warning: {name} is no argument or setting of mvlivo, which ignores it. The "
            f"nearest argument is {difflib.get_close_matches(name, ARGUMENTS, 1, 0)[0]}; a setting "
            "has its section in front, like ros.base_frame."
        )
        for name in names
        if name not in ARGUMENTS and "." not in name
    ]


def texts(values: dict[str, str]) -> dict[str, ParameterValue]:
    """Those that are set, typed so that a path is never read as YAML."""
    return {name: ParameterValue(value, value_type=str) for name, value in values.items() if value}


def is_true(name: str, value: str) -> bool:
    if value.lower() not in ("true", "1", "false", "0"):
        raise ValueError(f"{name} is {value!r}, but it must be true or false.")
    return value.lower() in ("true", "1")


def stop_on_failure(event: ProcessExited, _: LaunchContext) -> Shutdown | None:
    return Shutdown(reason="the bag cannot be played") if event.returncode else None
