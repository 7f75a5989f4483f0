from kaldiext.cli.main import run

run()
