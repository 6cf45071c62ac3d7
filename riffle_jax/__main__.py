from riffle_jax._cli.app import main

main()
