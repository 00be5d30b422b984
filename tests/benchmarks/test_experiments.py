from benchmarks import experiments


def test_the_command_writes_its_tables_and_says_what_needs_data(folders, tmp_path):
    experiments.main([*folders, "--quick", "--key", "test", "--parts", "errors", "cookies"])
    page = (tmp_path / "experiments.md").read_text()
    assert "| draws | any p_adjusted below 0.05 |" in page
    assert "cookie_cats.parquet is needed" in page
