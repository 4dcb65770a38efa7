"""The report's elements."""

from mvlivo.results.report.markup import in_words


def test_the_report_spells_keys_out():
    assert in_words("global_ba_s") == "Global bundle adjustment (s)"
    assert in_words("lidar_update") == "LiDAR update"
