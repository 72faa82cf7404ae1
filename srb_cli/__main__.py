from srb_cli.cli.main import main

main()
