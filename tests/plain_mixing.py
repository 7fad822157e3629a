"""The decoders of docs/format-mixing.md, in plain Python."""

import math
from collections import defaultdict

ODD, WORD = 0x9E3779B97F4A7C15, 2**32
REAL_STRETCH = [256 * math.log((p + 0.5) / (4095.5 - p)) for p in range(4096)]
REAL_SQUASH = [65536 / (1 + math.exp(-t / 256)) for t in range(-2815, 2816)]
STRETCH, SQUASH = list(map(round, REAL_STRETCH)), list(map(round, REAL_SQUASH))


def join(hashed, *others):
    for other in others:
        word = (hashed + other + 1) * ODD % 2**64
        hashed = word ^ (word >> 29)
    return hashed


def tag(number):
    return number << 32


def size(x):
    if abs(x) <= 3:
        return x
    n = abs(x).bit_length()
    return (2 * n - 2 + (abs(x) >> (n - 2) & 1)) * (1 if x > 0 else -1)


class Decoder:
    def __init__(self, data, load):
        self.data, self.shifts = data + bytes(4), 0
        self.low, self.high, self.code = 0, WORD - 1, int.from_bytes(self.data[:4], "big")
        self.slots = 2 ** min(max(load.bit_length() + 2, 14), 22)
        self.counters, self.weights = {}, defaultdict(lambda: [16000, 0])
        self.contexts = []

    def bit(self, node, twig, placed, group):
        total, inputs = 0, []
        for i, context in enumerate(self.contexts):
            word = (context + (node if i < placed else 0)) * ODD % 2**64
            slot = ((word >> 40) ^ (twig if i < placed else twig & 1)) % self.slots
            if slot not in self.counters or self.counters[slot][0] != word >> 34 & 63:
                self.counters[slot] = word >> 34 & 63, 32768, 0, 1
            _, odds, seen, history = self.counters[slot]
            weights = self.weights[group, i, (seen >= 6) + (seen >= 16) + (seen >= 63), history]
            estimate = STRETCH[odds >> 4]
            total += weights[0] * estimate + weights[1] * 128
            inputs.append((weights, estimate, slot))

        chance = SQUASH[min(max(total >> 16, -2815), 2815) + 2815]
        middle = self.low + ((self.high - self.low) * chance >> 16)
        bit = int(self.code <= middle)
        self.low, self.high = (self.low, middle) if bit else (middle + 1, self.high)
        while self.low >> 24 == self.high >> 24:
            self.low, self.high = self.low * 256 % WORD, self.high * 256 % WORD + 255
            self.code = self.code * 256 % WORD + self.data[4 + self.shifts]
            self.shifts += 1

        miss = bit * 65536 - chance
        for weights, estimate, slot in inputs:
            weights[0] += (miss * estimate + 16384) >> 15
            weights[1] += (miss + 128) >> 8
            check, odds, seen, history = self.counters[slot]
            odds += (bit * 65535 - odds) * (131072 // (2 * seen + 3)) >> 16
            history = 2 * history + bit
            history = history if history < 16 else 8 + history % 8
            self.counters[slot] = check, odds, min(seen + 1, 63), history
        return bit

    def integer(self):
        def ask(node, group):
            return self.bit(node >> 4, node & 15, 7, 8 + group)

        n, m = 0, 1
        while ask(n, min(n, 3)):
            n += 1
        if n == 0:
            return 0
        for _ in range(n - 1):
            m = 2 * m + ask(64 * n + min(m, 63), 4 + (m > 1) + (m > 7))
        return -m if ask(-1, 7) else m

    def finish(self):
        assert self.shifts + 1 == len(self.data) - 4


def matrix(width, data, count):
    decoder, found, levels = Decoder(data, 4 * count), defaultdict(int), [0] * width
    for row in range(count // width):
        mass = expected = held = 0
        for column, level in enumerate(levels):
            left, far_left = found[row, column - 1], found[row, column - 2]
            above, far_above = found[row - 1, column], found[row - 2, column]
            likely = size(level * ((mass * 256 + 256) * 16 // (expected + 256)) >> 8)
            near = size(2 * abs(left) + 2 * abs(above) + abs(far_left) + abs(far_above))
            decoder.contexts = [
                join(tag(0), column),
                join(tag(1), likely),
                join(tag(2), column, size(left)),
                join(tag(3), size(above), size(far_above)),
                join(tag(4), column, held),
                join(tag(5), near, likely >> 1),
                join(tag(6), column, size(above)),
            ]
            found[row, column] = x = decoder.integer()
            m = min(abs(x), 65536)
            mass += m - (mass >> 4)
            expected += level - (expected >> 4)
            levels[column] += (m * 256 - level) // min(row + 1, 32)
            held = join(held, size(x))
    decoder.finish()
    return [found[divmod(at, width)] for at in range(count)]


def values(entries, data, count):
    decoder, found, recent = Decoder(data, 2 * count), [], defaultdict(int)
    before = far_before = hits = level = 0
    for last, indices in zip([None, *entries], entries, strict=False):
        row, parent, elder = indices[-1], indices[-2], indices[max(len(indices) - 3, 0)]
        gap = size(row - last[-1]) if last and last[-2] == parent else 0
        decoder.contexts = [
            join(tag(0), size(level >> 1), gap),
            join(tag(1), row),
            join(tag(2), parent),
            join(tag(3), elder, parent),
            join(tag(4), join(0, *indices[1:])),
            join(tag(5), recent[row % 65536], hits),
            join(tag(6), before, size(far_before)),
        ]
        found.append(x := decoder.integer())
        hits = (2 * hits + (x == recent[row % 65536])) & 7
        level += (16 * abs(x) - level) >> 2
        recent[row % 65536], before, far_before = x, x, before
    decoder.finish()
    return found


def trie(widths, data, count):
    decoder, entries, forks = Decoder(data, 16 * count), [], []
    d, hits, visits = len(widths), 0, defaultdict(lambda: (0, 0))
    fibres, children = [0] * d, [0] * d
    for _ in range(count):
        forked, fork_depth, fork_index = forks.pop() if entries else (-1, 0, 0)
        indices = entries[-1][:forked] if entries else []
        for c in range(max(forked, 0), d):
            if c == forked:
                children[c] += 1
                done, index, sibling, path = fork_depth + 1, 2 * fork_index + 1, entries[-1][c], 1
            else:
                fibres[c] += 1
                children[c], done, index, sibling, path = 0, 0, 0, -1, 0
            elder, parent = [0, 0, *indices][-2:]
            lineage = join(tag(4), c, *(indices[e] if e else 0 for e in range(c)))
            crowd = join(tag(5), c, children[c].bit_length())
            for depth in range(done, widths[c]):
                below, node = widths[c] - depth, index + 2**depth
                visit = join(c << 40, node) % 65536
                age, last = fibres[c] - visits[visit][0], visits[visit][1]
                is_own = c and indices[0] >> below == index
                own = 1 + (indices[0] >> (below - 1) & 1) if is_own else 0
                decoder.contexts = [
                    join(tag(0), c),
                    join(tag(1), c, parent),
                    join(tag(2), c, elder),
                    join(tag(3), c, sibling),
                    join(crowd, (path & 63) * 64 + below + 4096) if c <= 2 else lineage,
                    join(crowd, (path & 7) * 64 + below, parent),
                    join(tag(6), c, ((abs(age).bit_length() * 4 + last) * 3 + own) * 16 + hits),
                ]
                t, placed, group = depth % 3, 4 if c <= 2 else 5, 2 * min(d - 1 - c, 3)
                twig = 2 * (2**t + index % 2**t)
                if fork := decoder.bit(node >> t, twig, placed, group):
                    forks.append((c, depth, index))
                child = 0 if fork else decoder.bit(node >> t, twig + 1, placed, group + 1)
                outcome = 3 if fork else 1 + child
                visits[visit] = fibres[c], outcome
                hits = (2 * hits + (outcome == last and age == 1)) & 15
                index, path = 2 * index + child, 2 * path + fork
            indices.append(index)
        entries.append(indices)
    decoder.finish()
    assert not forks
    return entries
