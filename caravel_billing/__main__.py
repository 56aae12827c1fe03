from caravel_billing.cli import main

main()
