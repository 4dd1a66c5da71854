"""`rtkin serve`: one machine, shared between the page, the JSON API and the protocols of other programs.

`station.Station` owns the controller and decides who may command it. Each front end is an async context manager
that takes the station: it listens when it has been entered, and has closed its connections when it has been left.
All front ends run in one event loop, so none may block it: that would delay another client's stop.
"""
