from neurosynth_jax.cli.main import main

main()
