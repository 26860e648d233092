"""Random iptables commands of every kind and in many spellings, wrong ones among them."""

import re
from collections import Counter

from reorderd.rules.meaning.words import split_words, unquote
from tests.kernel.twin.pair import PORT

HOSTS = [256 * (number // 8) + number % 8 + 1 for number in range(160)]
COMMENTS = ['say "hi"', "it's", "back\\slash", "-D", "-s", "$(true) `x` ;", "é 日本", "two  spaces", "-j RD-x", "!"]
_LONG = {"-A": "append", "-C": "check", "-D": "delete", "-I": "insert", "-R": "replace", "-L": "list"}
_LONG |= {"-S": "list-rules", "-Z": "zero", "-F": "flush", "-X": "delete-chain", "-E": "rename-chain"}
_SPELLINGS = {"-s": ["--source", "--src", "--sr"], "-d": ["--dst", "--destination"], "-j": ["--jump", "--ju"]}
_SPELLINGS |= {"--dport": ["--destination-port", "--dpo"], "-p": ["--protocol", "--proto"], "-m": ["--match"]}


def _line(words):
    """For iptables-restore."""
    escaped = (re.sub(r'["\\]', r"\\\g<0>", word) for word in words)
    return " ".join(word if word.startswith("-") and " " not in word else f'"{word}"' for word in escaped)


class Commands:
    """INPUT is a mixed list that calls bans, a chain like fail2ban's, and SUB. In mangle, it only counts."""

    def __init__(self, rng, side):
        self.rng, self.side, self.bans = rng, side, "bans"
        self._waiting = []

    def _host(self):
        return self.side.address(self.rng.choice(HOSTS))

    def rule(self, table, chain):
        rng, words = self.rng, ["-d", self._host()]
        if table == "mangle":
            return words
        if chain == self.bans:
            return [*words, "-j", "DROP" if rng.random() < 0.9 else "REJECT"]
        if rng.random() < 0.1:  # Prefixes that share their address, which ip6tables-nft takes for the same.
            length = (32 if self.side.family == "ipv4" else 128) - rng.choice([0, 1, 2, 8])
            words[1] = f"{self.side.address(256 * rng.randint(1, 3))}/{length}"
        if rng.random() < 0.05:
            words[0] = "-s"
        if rng.random() < 0.01:
            words = ["!", *words, "-p", "tcp"]
        elif rng.random() < 0.25:
            port = rng.choice([PORT, PORT, 22])
            words += ["-p", "udp", *rng.choice([["--dport", f"{port}"], ["-m", "multiport", "--dports", f"{port},53"]])]
        if rng.random() < 0.2:
            words += ["-m", "comment", "--comment", rng.choice(COMMENTS)]
        targets = ["DROP"] * 6 + ["ACCEPT"] * 3 + ["REJECT", *["SUB"] * (chain == "INPUT")]
        return [*words, "-j", rng.choice(targets)]

    def dump(self):
        def lines(table, chain, count):
            for _ in range(count):
                yield _line(["-A", chain, *self.rule(table, chain)])

        main = [
            f":{self.bans} - [0:0]",
            ":SUB - [0:0]",
            f"-A INPUT -p udp -j {self.bans}",
            *lines("filter", "INPUT", 70),
        ]
        main += [*lines("filter", self.bans, 60), f"-A {self.bans} -j RETURN", *lines("filter", "SUB", 8)]
        return "\n".join(["*filter", *main, "COMMIT", "*mangle", *lines("mangle", "INPUT", 60), "COMMIT", ""])

    def _respelt(self, words):
        rng, spelt = self.rng, []
        for before, word in zip(["", *words], words, strict=False):
            if before in ("-s", "-d") and spelt[-1] != "--comment" and word.endswith(("/32", "/128")):
                host = word.partition("/")[0]
                others = [f"{host}/255.255.255.255", f"0177{host[3:]}"] if "." in host else [host.upper()]
                word = rng.choice([word, host, host, *others])
            elif before != "--comment" and rng.random() < 0.2 and (word != "-p" or "-m" not in spelt):
                word = rng.choice(_SPELLINGS.get(word, [word]))
            spelt.append(word)
        return spelt

    def _action(self, flag, chain=None, number=None, flags=""):
        """`flags` are letters that may stand in one word with it."""
        rng, long = self.rng, f"--{_LONG[flag]}"
        apart = [f"-{letter}" for letter in flags]
        forms = [[*apart, flag, chain], [f"-{flags}{flag[1]}", chain], [*apart, long, chain]]
        if chain:
            forms += [[*apart, flag + chain], [*apart, f"{long}={chain}"]]
        if flag in ("-A", "-C", "-I", "-Z"):
            forms.append([*apart, long[:5] + "c" * (flag == "-C"), chain])
        numbers = [] if number is None else [rng.choice([f"{number}"] * 4 + [f"0{number:o}", f"{number:#x}"])]
        return [*filter(None, rng.choice(forms)), *numbers]

    def next(self, specs_of):
        """(the tool's suffix, its words). `specs_of(table, chain)` gives the flat twin's rules."""
        if self._waiting:
            return "", self._waiting.pop(0)
        rng = self.rng
        table, chain = rng.choice(
            [("filter", "INPUT")] * 4 + [("filter", self.bans)] * 3 + [("filter", "SUB"), ("mangle", "INPUT")]
        )
        if rng.random() < 0.02:
            return "-save", rng.choice([[], ["-c"], ["--counters", "-t", table], ["--tab", "none"], ["x"]])
        if rng.random() < 0.04:
            return "-restore", self._batch(table, chain, specs_of(table, chain))
        words = self._words(table, chain, specs_of(table, chain))
        if rng.random() < 0.04:
            self._spoil(words)
        around = [rng.choice([["-w"], ["--wait", "60"], ["-w60"]])]
        if table != "filter" or rng.random() < 0.1:
            around.append(rng.choice([["-t", table], [f"-t{table}"], [f"--table={table}"]]))
        for more in around:
            words = [*more, *words] if rng.random() < 0.7 else [*words, *more]
        return "", words

    def _batch(self, table, chain, specs):
        """The arguments of iptables-restore --noflush, whose lines are in a file."""
        rng, commands = self.rng, []
        if rng.random() < 0.25:
            commands.append(self._whole_chain(table, chain, ""))
        commands += [self._words(table, chain, specs) for _ in range(rng.randint(0, 3))]
        if rng.random() < 0.1 and commands:
            self._spoil(rng.choice(commands))
        # A refill is in the batch, and then once more behind it in case the batch fails. A rename is only behind it.
        if self._waiting and len(self._waiting) > 20:
            refill = [words[3:] if words[1] == "-t" else words[1:] for words in self._waiting]
            commands += [words for words in refill if words[0] != "-E"][: rng.randint(0, 12)]
        lines = [_line(words) for words in commands]
        if commands and commands[0] == ["-F", chain] and chain != "INPUT" and rng.random() < 0.7:
            lines[0] = f":{chain} - [0:0]"
        lines.insert(rng.randint(0, len(lines)), rng.choice(["", "# a comment", f"[3:4] -A {chain} -d {self._host()}"]))
        (path := self.side.scratch / "batch").write_text("\n".join([f"*{table}", *lines, "COMMIT\n"]))
        flags = rng.choice([["-n"], ["--noflush"], ["-nc"], ["--nofl", "-v"], ["-n", "-T", table], ["--test", "-n"]])
        return rng.choice([[*flags, str(path), "-w"], ["-w", "60", *flags, str(path)]])

    def simple(self, specs_of):
        """A check, an unban and a ban, of a rule whose address no other has."""
        chain = self.rng.choice(["INPUT", self.bans])
        specs = specs_of("filter", chain)
        addresses = Counter(address for spec in specs for address in re.findall(r"^-d (\S+)/", spec))
        lone = [spec for spec in specs if spec.startswith("-d ") and addresses[spec.split()[1].partition("/")[0]] == 1]
        rule = [*map(unquote, split_words(self.rng.choice(lone)))] if lone else self.rule("filter", chain)
        new = ["-d", self.side.address(self.rng.randrange(10_000, 60_000)), "-j", "DROP"]
        return [["-w", flag, chain, *rule] for flag in ("-C", "-D", "-C")] + [["-w", "-I", chain, *new]]

    def _words(self, table, chain, specs):
        rng, verbose = self.rng, "v" * (self.rng.random() < 0.15)
        known = [*map(unquote, split_words(rng.choice(specs)))] if specs else self.rule(table, chain)
        twins = sorted({spec for spec in specs if specs.count(spec) > 1})
        if twins and rng.random() < 0.25:
            known = [*map(unquote, split_words(rng.choice(twins)))]
        old = self._respelt(known) if rng.random() < 0.85 else self.rule(table, chain)
        new = self._respelt(known) if rng.random() < 0.3 else self.rule(table, chain)
        new += ["-c", str(rng.randrange(9)), str(rng.randrange(10**7))] * (rng.random() < 0.3)
        number = rng.randint(1, len(specs) + 2)
        growth = 3 if len(specs) < (8 if chain == "SUB" else 60) else 0.5
        kinds = {
            "add": 18 * growth,
            "check": 14,
            "delete": 20,
            "several": 3,
            "list": 16,
            "zero": 3,
            "number": 2.5,
            "chain": 0.7,
        }
        match rng.choices(list(kinds), list(kinds.values()))[0]:
            case "add":
                flag, at = rng.choice([("-I", None), ("-I", 1), *[("-A", None)] * (1 if chain == self.bans else 3)])
                return [*self._action(flag, chain, at, verbose), *new]
            case "check":
                action = self._action("-C", chain, flags=verbose)
                return [*action, *old] if rng.random() < 0.9 else [*old, *action]
            case "delete":
                if rng.random() < 0.1:  # Between two polls, this must not look like no change.
                    self._waiting.append(["-w", "-t", table, rng.choice(["-A", "-I"]), chain, *old])
                return [*self._action("-D", chain, flags=verbose), *old]
            case "several":
                alike = [spec.split()[1] for spec in specs if re.fullmatch(r"-d \S+( -j DROP)?", spec)]
                hosts = ",".join(rng.choices([*alike, self._host()], k=rng.randint(2, 3)))
                return [
                    *self._action(rng.choice(["-C", "-D"]), chain, flags=verbose),
                    "-d",
                    hosts,
                    *["-j", "DROP"] * (table == "filter"),
                ]
            case "list":
                return self._listing(chain, number)
            case "zero":
                return self._action("-Z", *rng.choice([(chain, number), (chain, None), (None, None)]), flags=verbose)
            case "number":
                flag = rng.choice(["-D", "-I", "-R"])
                return [*self._action(flag, chain, number, verbose), *new * (flag != "-D")]
        return self._whole_chain(table, chain, verbose)

    def _listing(self, chain, number):
        rng = self.rng
        place = rng.choice([(chain, None)] * 4 + [(chain, number), (None, None)])
        if rng.random() < 0.4:
            words = self._action("-S", *place, flags=rng.choice(["", "v"]))
        else:
            words = self._action("-L", *place, flags=rng.choice(["n", "nv", "nvx", "vxn"]))
            words += rng.choice([[], ["--line-numbers"], ["--line"]])
        zero = rng.choice([[]] * 12 + [["-Z"], ["--zero"], ["-Z", chain, str(number)]])
        return [*words, *zero] if rng.random() < 0.7 else [*zero, *words]

    def _whole_chain(self, table, chain, verbose):
        rng, kind = self.rng, self.rng.choice(["rename", "rename", "flush", "remove", "remove", "all"])
        if kind == "rename" and table == "filter":
            old, self.bans = self.bans, "JAIL" if self.bans == "bans" else "bans"
            self._waiting.append(["-w", "-E", old, self.bans])  # In case the first is spoilt.
            return [*self._action("-E", old), self.bans]
        if kind == "remove":
            return self._action("-X", rng.choice([chain, chain, None]), flags=verbose)
        chains = [chain] if kind != "all" or table != "filter" else ["INPUT", self.bans, "SUB"]
        for name in chains:
            refill = [self.rule(table, name) for _ in range(8 if name == "SUB" else 45)]
            if name == self.bans:
                refill.append(["-j", "RETURN"])
                self._waiting += [
                    ["-w", "-D", "INPUT", "-p", "udp", "-j", name],
                    ["-w", "-X", name],
                    ["-w", "-N", name],
                ]
            self._waiting += [["-w", "-t", table, "-A", name, *rule] for rule in refill]
        if table == "filter" and chains != ["SUB"]:
            self._waiting.append(["-w", "-I", "INPUT", "-p", "udp", "-j", self.bans])
        return self._action("-F", chain if len(chains) == 1 else None, flags=verbose)

    def _spoil(self, words):
        rng, at = self.rng, self.rng.randrange(len(words))
        wrong = [
            ["--bogus"],
            ["-n"],
            ["-x"],
            ["-o", "lo"],
            ["-j", "NOWHERE"],
            ["stray"],
            ["0"],
            ["-L", "NOPE"],
            ["-N", "SUB"],
        ]
        wrong += [["-s", "1.2.3.4/99"], ["-t", "none"], ["-m", "nothing"], ["--", "x"], ["--del", "SUB"]]
        # Next to an address, a stray word would be looked up as a name.
        if at and not words[at - 1].startswith("-") and not words[at - 1].endswith("!"):
            words[at:at] = rng.choice(wrong)
        else:
            words += rng.choice(wrong)
