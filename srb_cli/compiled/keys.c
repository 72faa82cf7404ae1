/* The keys of design/keys.py. */
#include "arrays.h"

static inline uint64_t scramble(uint64_t word) {
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9;
    word = (word ^ word >> 27) * 0x94D049BB133111EB;
    return word ^ word >> 31;
}

static int hash_each(const unsigned char *data, Size size, const int64_t *lengths, Size count, uint64_t *keys) {
    for (Size text = 0; text < count; data += lengths[text++]) {
        if (lengths[text] < 0 || (size -= lengths[text]) < 0) return 0;
        uint64_t key = 0;
        for (int64_t place = 0; place < lengths[text]; place++) key += scramble(256 * (place + 1) + data[place]);
        keys[text] = key;
    }
    return 1;
}

PyObject *hash_texts(PyObject *module, PyObject *arguments) {
    PyObject *text, *sizes, *out;
    if (!PyArg_ParseTuple(arguments, "OOO", &text, &sizes, &out)) return NULL;
    Loan *loans = NULL;
    Size size, count;
    int sound = 0;
    unsigned char *data = vector(&loans, text, "B", 1, &size);
    int64_t *lengths = vector(&loans, sizes, "lq", 8, &count);
    uint64_t *keys = items(&loans, out, "LQ", 8, count, WRITE);
    UNLOCKED(sound = hash_each(data, size, lengths, count, keys))
    require(sound, "a length is out of range");
    return give_back(loans) ? Py_NewRef(Py_None) : NULL;
}

/* A slot holds 1 plus a key's place in `found`. Keys are hashes already, so their own bits choose it. */
static Size find_distinct(const uint64_t *keys, Size count, uint32_t *slots, uint64_t mask, uint64_t *found) {
    Size distinct = 0;
    for (Size row = 0; row < count; row++) {
        uint64_t slot = keys[row] & mask;
        if (row + 16 < count) __builtin_prefetch(slots + (keys[row + 16] & mask));
        while (slots[slot] && found[slots[slot] - 1] != keys[row]) slot = (slot + 1) & mask;
        if (!slots[slot]) found[distinct] = keys[row], slots[slot] = ++distinct;
    }
    return distinct;
}

PyObject *distinct_keys(PyObject *module, PyObject *arguments) {
    PyObject *all, *out;
    if (!PyArg_ParseTuple(arguments, "OO", &all, &out)) return NULL;
    Loan *loans = NULL;
    Size count, size = 2, distinct = 0;
    uint64_t *keys = vector(&loans, all, "LQ", 8, &count), *found = items(&loans, out, "LQ", 8, count, WRITE);
    require(count < UINT32_MAX, "the keys are too many");
    while (size < 2 * count) size *= 2;
    uint32_t *slots = allocate(&loans, size * sizeof(uint32_t));
    UNLOCKED(distinct = find_distinct(keys, count, slots, size - 1, found))
    return give_back(loans) ? PyLong_FromSsize_t(distinct) : NULL;
}
