"""What happens to packets: the read-only model behind `lint`, `trace` and `diff`.

Unlike the reordering, it goes by what called chains hold now. So nothing that plans or commits may import it.
"""
