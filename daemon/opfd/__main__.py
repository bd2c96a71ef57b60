from opfd.cli import main

main()
