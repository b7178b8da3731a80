"""Time `forecast` beside its peers, which is the first table of `speed`."""

if __name__ == "__main__":
    # Every process of the timings imports this module again, and a peer's must not load torch.
    import sys

    from knf_forecast.benchmark.__main__ import main
    from knf_forecast.benchmark.speed import tables

    cases = dict.fromkeys(case for case, _ in tables(None)["table"])
    main(["speed", "--rows", *cases, *sys.argv[1:]])
