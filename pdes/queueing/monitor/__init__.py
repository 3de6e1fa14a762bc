"""Looking at a running network from outside, for what no one station can see.

node_facts   what a look needs of the description
wait_graph   who waits on whom
prospects    where jobs may still come
deadlock     the monitor, which finds waits that never end
stop_watch   a stop that never comes
"""
