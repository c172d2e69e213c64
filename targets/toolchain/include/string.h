/* zig has no C library for a bare chip, but its runtime has these functions. */
#ifndef ZEDLOOP_STRING_H
#define ZEDLOOP_STRING_H

#include <stddef.h>

int memcmp(const void *, const void *, size_t);
void *memcpy(void *, const void *, size_t);
void *memmove(void *, const void *, size_t);
void *memset(void *, int, size_t);

/* A freestanding build inlines these only under their built-in names. */
#define memcpy __builtin_memcpy
#define memmove __builtin_memmove
#define memset __builtin_memset

#endif
