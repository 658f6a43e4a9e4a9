// Stands in for libhackrf under the real SoapyHackRF: one HackRF One, whose thread moves whole
// transfers in real time. What it sends goes to the file $SENT. What it hears counts modulo 101.
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { TRANSFER_BYTES = 262144, STREAMING = 1, STOPPED = -1003 };
typedef struct {
    void *device;
    uint8_t *buffer;
    int buffer_length, valid_length;
    void *rx_context, *tx_context;
} Transfer;
typedef struct {
    char **serials;
    int *boards, *indices, count;
    void **usb_devices;
    int usb_count;
} List;

static double rate = 10e6;
static atomic_int running;
static pthread_t thread;
static int (*callback)(Transfer *);
static uint8_t buffer[TRANSFER_BYTES];
static Transfer transfer;

static void *stream(void *unused) {
    FILE *sent = transfer.tx_context ? fopen(getenv("SENT"), "wb") : NULL;
    if (sent) usleep(300000);  // so that the driver's buffer fills, however busy the machine
    for (long sample = 0, number = 0; running; number++) {
        for (int i = 0; !sent && i < TRANSFER_BYTES; i += 2) buffer[i] = sample++ % 101;
        if (callback(&transfer)) break;
        if (sent) fwrite(buffer, 1, TRANSFER_BYTES, sent);
        // With HICCUP, every third transfer is late, as on a busy bus.
        usleep(getenv("HICCUP") && number % 3 == 2 ? 150000 : 1e6 * TRANSFER_BYTES / 2 / rate);
    }
    if (sent) fclose(sent);
    return NULL;
}

static int start(int (*function)(Transfer *), void *rx_context, void *tx_context) {
    transfer = (Transfer){&rate, buffer, TRANSFER_BYTES, TRANSFER_BYTES, rx_context, tx_context};
    callback = function, running = 1;
    return pthread_create(&thread, NULL, stream, NULL);
}
static int stop(void) { return atomic_exchange(&running, 0) ? pthread_join(thread, NULL) : 0; }

int hackrf_start_rx(void *device, int (*f)(Transfer *), void *c) { return start(f, c, NULL); }
int hackrf_start_tx(void *device, int (*f)(Transfer *), void *c) { return start(f, NULL, c); }
int hackrf_stop_rx(void *device) { return stop(); }
int hackrf_stop_tx(void *device) { return stop(); }
int hackrf_close(void *device) { return stop(); }
int hackrf_is_streaming(void *device) { return running ? STREAMING : STOPPED; }
int hackrf_set_sample_rate(void *device, double hz) { return rate = hz, 0; }

List *hackrf_device_list(void) {
    static List list = {.count = 1};
    return &list;
}
int hackrf_device_list_open(List *list, int index, void **device) { return *device = &rate, 0; }
int hackrf_open_by_serial(const char *serial, void **device) { return *device = &rate, 0; }
int hackrf_board_id_read(void *device, uint8_t *id) { return *id = 2, 0; }
const char *hackrf_board_id_name(int id) { return "HackRF One"; }
const char *hackrf_error_name(int code) { return "unspecified error"; }
int hackrf_version_string_read(void *device, char *text, uint8_t size) { return *text = 0; }
int hackrf_board_partid_serialno_read(void *device, uint32_t *ids) { return memset(ids, 1, 24), 0; }
int hackrf_si5351c_read(void *device, uint16_t address, uint16_t *value) { return *value = 0; }

// The widest of the MAX2837's filters that is no wider than `hz`, or else its narrowest.
uint32_t hackrf_compute_baseband_filter_bw(uint32_t hz) {
    static const uint32_t khz[] = {1750, 2500, 3500, 5000, 5500, 6000, 7000, 8000, 9000, 10000};
    int i = 9;
    while (i && 1000 * khz[i] > hz) i--;
    return 1000 * khz[i];
}
uint32_t hackrf_compute_baseband_filter_bw_round_down_lt(uint32_t hz) {
    return hackrf_compute_baseband_filter_bw(hz - 1);
}

#define SUCCEEDS(name) int hackrf_##name() { return 0; }
SUCCEEDS(init) SUCCEEDS(exit) SUCCEEDS(device_list_free) SUCCEEDS(set_freq) SUCCEEDS(set_amp_enable)
SUCCEEDS(set_antenna_enable) SUCCEEDS(set_baseband_filter_bandwidth) SUCCEEDS(set_lna_gain)
SUCCEEDS(set_vga_gain) SUCCEEDS(set_txvga_gain)
