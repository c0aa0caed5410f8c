"""Runs a command under a seccomp filter that fails io_uring_setup. usage: ERRNO COMMAND..."""

import ctypes
import os
import sys

IO_URING_SETUP = 425
SCMP_ACT_ALLOW = 0x7FFF0000
SCMP_ACT_ERRNO = 0x00050000

seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p
rules = ctypes.c_void_p(seccomp.seccomp_init(SCMP_ACT_ALLOW))
assert seccomp.seccomp_rule_add(rules, SCMP_ACT_ERRNO | int(sys.argv[1]), IO_URING_SETUP, 0) == 0
assert seccomp.seccomp_load(rules) == 0
os.execv(sys.argv[2], sys.argv[2:])
