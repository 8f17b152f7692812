from experiments import products


def test_the_script_counts_and_times_products(tmp_path, capsys):
    case = "tiny, 200 × 10"
    assert products.main(["--cases", case, "--seconds", "0", "--out", str(tmp_path)]) == 0
    assert f"| {case} |" in capsys.readouterr().out
    row = products.harness.Result.read(tmp_path / "products.h5", "products").arrays[case]
    assert row.shape == (len(products.COLUMNS),)
    assert (row > 0).all()
