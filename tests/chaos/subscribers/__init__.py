"""Ways to subscribe. Each takes the peers and an inbox, and makes the subscription that fills it.

One that has to fetch gives back a step, to be repeated for as long as the run lasts.
"""
