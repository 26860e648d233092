"""The nf_tables back end, through netlink."""
