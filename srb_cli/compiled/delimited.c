/* Reads delimited text in which every record is whole and on one line. At anything else it gives up, so that it
 * has nothing to decide and nothing to report. tables/plain_text.py calls it. */
#include "arrays.h"

#include <math.h>
#include <stdlib.h>

/* A column of any other kind holds numbers, and its letter is their decimal mark. */
enum { SKIPPED = 's', WHOLE = 'w', TEXT = 't' };
/* The table of labels is kept under half full. 5 to the power of MOST_POWER still fits 63 bits. */
enum { MOST_LABELS = 4096, SLOTS = 2 * MOST_LABELS, MOST_DIGITS = 19, MOST_POWER = 27, LONGEST_NUMBER = 64 };

typedef struct {
    const char *start;
    Size length;
} Cell;

typedef struct {
    Cell cells[MOST_LABELS];
    /* A label's code plus 1, or 0 for an empty slot. */
    uint16_t slots[SLOTS];
    int count;
} Labels;

typedef struct {
    char kind;
    void *out;
    Labels *labels;
} Column;

static int same(Cell one, Cell other) {
    return one.length == other.length && !memcmp(one.start, other.start, one.length);
}

/* -1 if the label is new, and either `may_add` is 0 or there is no room. */
static int code_of(Labels *labels, Cell cell, int may_add) {
    uint32_t hash = 2166136261u;
    for (Size at = 0; at < cell.length; at++) hash = (hash ^ (unsigned char)cell.start[at]) * 16777619u;
    uint32_t slot = (hash ^ hash >> 15) % SLOTS;
    for (; labels->slots[slot]; slot = (slot + 1) % SLOTS)
        if (same(labels->cells[labels->slots[slot] - 1], cell)) return labels->slots[slot] - 1;
    if (!may_add || labels->count == MOST_LABELS) return -1;
    labels->cells[labels->count] = cell;
    return (labels->slots[slot] = ++labels->count) - 1;
}

static inline int is_digit(char letter) { return (unsigned char)(letter - '0') < 10; }

/* Appends the digits at `at` to a number, eight at a time where it can (Lemire, 2021). */
static inline const char *read_digits(const char *at, const char *end, uint64_t *number) {
    for (uint64_t word; __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ && end - at >= 8; at += 8) {
        memcpy(&word, at, 8);
        if (((word + 0x4646464646464646) | (word - 0x3030303030303030)) & 0x8080808080808080) break;
        word -= 0x3030303030303030;
        word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FF;
        word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFF;
        *number = *number * 100000000 + (uint32_t)(word * 10000 + (word >> 32));
    }
    for (; is_digit(*at); at++) *number = *number * 10 + (*at - '0');
    return at;
}

/* digits / 10^power, correctly rounded: the quotient has 62 bits or more, and its last says if anything remained. */
static inline double divided(uint64_t digits, int power, const uint64_t *fives) {
    int top = __builtin_clzll(digits), bottom = __builtin_clzll(fives[power]);
    uint64_t divisor = fives[power] << bottom;
    unsigned __int128 dividend = (unsigned __int128)(digits << top) << 62;
    uint64_t quotient = dividend / divisor, remainder = (uint64_t)dividend - quotient * divisor;
    uint64_t exponent = (uint64_t)(1023 - 62 - top + bottom - power) << 52;
    double scale;
    memcpy(&scale, &exponent, 8);
    return (double)(int64_t)(quotient | (remainder != 0)) * scale;
}

/* The end of the plain number that starts at `start`, or NULL. The text's last line end stops every loop. */
static inline const char *read_number(const char *start, const char *end, char mark, const uint64_t *fives,
                                      double *out) {
    uint64_t digits = 0, exponent = 0;
    const char *first = start + (*start == '-' || *start == '+'), *at = first;
    for (; is_digit(*at); at++) digits = digits * 10 + (*at - '0');
    Size count = at - first, power = 0;
    if (*at == mark && mark != WHOLE) {
        const char *fraction = at + 1;
        at = read_digits(fraction, end, &digits);
        count += power = at - fraction;
    }
    if (!count) return NULL;
    if ((*at | 0x20) == 'e' && mark != WHOLE) {
        const char *sign = at + 1, *written = sign + (*sign == '-' || *sign == '+');
        at = read_digits(written, end, &exponent);
        if (at == written || at - written > 4) return NULL;
        power += *sign == '-' ? (Size)exponent : -(Size)exponent;
    }
    /* Leading zeros take no room. */
    for (; count > MOST_DIGITS && (*first == '0' || *first == mark); first++) count -= *first == '0';
    if (count > MOST_DIGITS || power < 0 || power > MOST_POWER) {
        char copy[LONGEST_NUMBER + 1] = {0}, *stop;
        for (Size place = 0; place < at - start && place < LONGEST_NUMBER; place++)
            copy[place] = start[place] == mark ? '.' : start[place];
        *out = strtod(copy, &stop);
        /* Under a locale with another decimal mark, it stops elsewhere. */
        return stop - copy == at - start && !isinf(*out) ? at : NULL;
    }
    /* A whole number this large may be an identifier, which a float would round. */
    if (!power && digits >> 53 && at == first + count) return NULL;
    double size = digits && power ? divided(digits, power, fives) : (double)digits;
    *out = __builtin_copysign(size, *start == '-' ? -1.0 : 1.0);
    return at;
}

/* The field at `at` without its outer quotes. Returns its end, or NULL if it goes on to another line. */
static inline const char *read_cell(const char *at, char delimiter, Cell *cell) {
    int quoted = *at == '"';
    cell->start = at += quoted;
    if (quoted) {
        for (; *at != '"' || at[1] == '"'; at += 1 + (*at == '"'))
            if (*at == '\n' || *at == '\r') return NULL;
    } else {
        for (; *at != delimiter && *at != '\n' && *at != '\r'; at++)
            if (*at == '"') return NULL;
    }
    cell->length = at - cell->start;
    return at + quoted;
}

/* The number of rows, or -1. */
static Size read_rows(const char *at, const char *end, char delimiter, Column *columns, Size width, Labels *markers,
                      Size most_rows, Size longest) {
    uint64_t fives[MOST_POWER + 1] = {1};
    for (int power = 1; power <= MOST_POWER; power++) fives[power] = 5 * fives[power - 1];
    Size row = 0;
    for (; at < end && row < most_rows; row++) {
        const char *line = at;
        for (Column *column = columns; column < columns + width; column++) {
            const char *stop = NULL;
            Cell cell;
            const char kind = column->kind;
            int numeric = kind != SKIPPED && kind != TEXT, code;
            double *number = numeric ? (double *)column->out + row : NULL;
            if (numeric) stop = read_number(at, end, kind, fives, number);
            if (!stop || (*stop != delimiter && *stop != '\n' && *stop != '\r')) {
                if (!(stop = read_cell(at, delimiter, &cell))) return -1;
                if (numeric && code_of(markers, cell, 0) >= 0) *number = NAN;
                else if (numeric && read_number(cell.start, end, kind, fives, number) != cell.start + cell.length)
                    return -1;
            }
            if (kind == TEXT) {
                if ((code = code_of(column->labels, cell, 1)) < 0) return -1;
                ((uint16_t *)column->out)[row] = code;
            }
            if (column + 1 < columns + width) {
                if (*stop != delimiter) return -1;
            } else {
                /* A line of delimiters alone is no row. */
                if (stop - line < width || stop - line > longest) return -1;
                if (*(stop += *stop == '\r') != '\n') return -1;
            }
            at = stop + 1;
        }
    }
    return row;
}

PyObject *count_lines(PyObject *module, PyObject *arguments) {
    PyObject *text;
    if (!PyArg_ParseTuple(arguments, "O", &text)) return NULL;
    Loan *loans = NULL;
    Py_buffer *view = borrow(&loans, text, "B", READ);
    Size count = 0;
    UNLOCKED(for (const char *at = view->buf, *end = at + view->len; (at = memchr(at, '\n', end - at)); at++) count++)
    return give_back(loans) ? PyLong_FromSsize_t(count) : NULL;
}

static int append_labels(PyObject *list, const Labels *labels) {
    for (const Cell *cell = labels->cells; cell < labels->cells + labels->count; cell++) {
        PyObject *label = PyBytes_FromStringAndSize(cell->start, cell->length);
        int failed = !label || PyList_Append(list, label);
        Py_XDECREF(label);
        if (failed) return 0;
    }
    return 1;
}

PyObject *read_plain(PyObject *module, PyObject *arguments) {
    PyObject *text, *outs, *lists, *words;
    const char *kinds;
    char delimiter;
    Size width, rows, longest, found = -1;
    if (!PyArg_ParseTuple(arguments, "Ocy#O!O!O!nn", &text, &delimiter, &kinds, &width, &PyTuple_Type, &outs,
                          &PyTuple_Type, &lists, &PyTuple_Type, &words, &rows, &longest))
        return NULL;
    Loan *loans = NULL;
    Py_buffer *view = borrow(&loans, text, "B", READ);
    require(view && view->len && ((char *)view->buf)[view->len - 1] == '\n', "the text must end with a line");
    require(PyTuple_Size(outs) == width && PyTuple_Size(lists) == width && width, "each column needs its outputs");
    Column *columns = allocate(&loans, width * sizeof(Column));
    Labels *markers = allocate(&loans, sizeof(Labels));
    for (Size place = 0; place < PyTuple_Size(words) && !PyErr_Occurred(); place++) {
        Cell word;
        if (!PyBytes_AsStringAndSize(PyTuple_GetItem(words, place), (char **)&word.start, &word.length))
            code_of(markers, word, 1);
    }
    for (Size place = 0; place < width && !PyErr_Occurred(); place++) {
        Column *column = columns + place;
        PyObject *out = PyTuple_GetItem(outs, place);
        if ((column->kind = kinds[place]) == TEXT) {
            column->out = items(&loans, out, "H", sizeof(uint16_t), rows, WRITE);
            column->labels = allocate(&loans, sizeof(Labels));
        } else if (column->kind != SKIPPED) column->out = doubles(&loans, out, rows, WRITE);
    }
    UNLOCKED(found = read_rows(view->buf, (char *)view->buf + view->len, delimiter, columns, width, markers, rows,
                               longest))
    for (Size place = 0; place < width && found == rows; place++)
        if (columns[place].labels && !append_labels(PyTuple_GetItem(lists, place), columns[place].labels)) break;
    return give_back(loans) ? PyBool_FromLong(found == rows) : NULL;
}
