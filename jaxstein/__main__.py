from jaxstein.cli.main import main

main()
