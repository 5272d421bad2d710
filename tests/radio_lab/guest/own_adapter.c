/* Preloaded into bluetoothd, so that it sees only the controllers named in OWN_ADAPTERS, a digit each.
 *
 * Bluetooth has no network namespaces. With this, each device of the lab has a bluetoothd of its own
 * on a system bus of its own, and its agent needs no option to tell it which adapter to use.
 * The packets are those of BlueZ's doc/mgmt-api.txt. */
#define _GNU_SOURCE
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { COMMAND_COMPLETE = 1, READ_INDEX_LIST = 3, PROTOCOL_HCI = 1, NO_INDEX = 0xffff, NO_EVENT = 0xffff };

struct __attribute__((packed)) event {
    uint16_t code, index, length, command;
    uint8_t status;
    uint16_t count, indexes[];
};

static int is_own(uint16_t index) {
    return index == NO_INDEX || (index < 10 && strchr(getenv("OWN_ADAPTERS"), '0' + index));
}

static int option(int fd, int name) {
    int value = -1;
    socklen_t size = sizeof value;
    getsockopt(fd, SOL_SOCKET, name, &value, &size);
    return value;
}

ssize_t read(int fd, void *buffer, size_t room) {
    ssize_t size = syscall(SYS_read, fd, buffer, room);
    struct event *event = buffer;
    if (size < 6 || option(fd, SO_DOMAIN) != AF_BLUETOOTH || option(fd, SO_PROTOCOL) != PROTOCOL_HCI)
        return size;
    if (!is_own(event->index)) {
        event->code = NO_EVENT;
    } else if (event->code == COMMAND_COMPLETE && event->command == READ_INDEX_LIST) {
        int kept = 0;
        for (int i = 0; i < event->count; i++)
            if (is_own(event->indexes[i]))
                event->indexes[kept++] = event->indexes[i];
        event->count = kept;
        event->length = 5 + 2 * kept;
        size = 6 + event->length;
    }
    return size;
}
