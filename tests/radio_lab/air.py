"""The Bluetooth side of the lab: bumble's controllers, which the kernel takes for hardware."""

import asyncio
import os
import threading
import time
from contextlib import suppress
from dataclasses import replace

from bumble import hci
from bumble.controller import Controller
from bumble.link import LocalLink

_VENDOR_PACKET = 0xFF
_REPEAT_S = 1.0
"""An unchanged advert is passed on this often at most. Ten a second would swamp the guest."""
_Kind = hci.HCI_LE_Extended_Advertising_Report_Event.EventType


class Dongle(Controller):
    is_deaf = False
    """Until it is reset. The host sees nothing wrong."""
    refuses_adverts = False

    def send_hci_packet(self, packet):
        if isinstance(packet, hci.HCI_LE_Meta_Event) and self.is_deaf:
            return
        if isinstance(packet, hci.HCI_LE_Extended_Advertising_Report_Event):
            # bumble reports each advert as connectable, with a scan response. A broadcast has neither.
            (report,) = packet.reports
            if report.event_type & _Kind.SCAN_RESPONSE:
                return
            packet = type(packet)([replace(report, event_type=_Kind.LEGACY_ADVERTISING_PDU_USED)])
        super().send_hci_packet(packet)

    @property
    def advert_intervals_ms(self):
        """Of the adverts that are on the air, as the kernel has set them."""
        on_air = [one.parameters for one in list(self.advertising_sets.values()) if one.enabled]
        return [one.primary_advertising_interval_min * 0.625 for one in on_air]

    def on_hci_le_set_extended_advertising_data_command(self, command):
        if self.refuses_adverts:
            return hci.HCI_StatusReturnParameters(hci.HCI_ErrorCode.COMMAND_DISALLOWED_ERROR)
        return super().on_hci_le_set_extended_advertising_data_command(command)

    def on_hci_reset_command(self, command):
        # bumble's reset does nothing. One that is switched off in mid-scan would refuse every later scan.
        self.is_deaf = self.le_scan_enable = False
        self.on_hci_le_clear_advertising_sets_command(command)
        return super().on_hci_reset_command(command)


class Air(LocalLink):
    """Adverts pass only between the pairs in `in_range`. It runs on a thread, so that stories may block."""

    def __init__(self):
        super().__init__()
        self.in_range = set()
        self.dongles = {}
        self._devices = {}
        self._last_passed = {}
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def send_advertising_pdu(self, sender_controller, packet):
        data, passed_s = self._last_passed.get(sender_controller.name, (None, 0))
        if data == packet.data and time.monotonic() < passed_s + _REPEAT_S:
            return
        self._last_passed[sender_controller.name] = packet.data, time.monotonic()
        for name, dongle in self.dongles.items() if sender_controller.host else ():
            if frozenset((name, sender_controller.name)) in self.in_range:
                self._loop.call_soon(dongle.on_ll_advertising_pdu, packet)

    def plug(self, name, address):
        """The kernel gives it the lowest free number."""
        asyncio.run_coroutine_threadsafe(self._plug(name, address), self._loop).result()

    def use_up_a_number(self):
        """With a raw device, which bluetoothd is never told of."""
        os.write(os.open("/dev/vhci", os.O_RDWR), bytes([_VENDOR_PACKET, 0x80]))

    def unplug(self, name):
        asyncio.run_coroutine_threadsafe(self._unplug(name), self._loop).result()

    async def _plug(self, name, address):
        device = self._devices[name] = os.open("/dev/vhci", os.O_RDWR | os.O_NONBLOCK)
        dongle = self.dongles[name] = Dongle(name, link=self, public_address=address)
        dongle.host = _Kernel(device)

        def from_kernel():
            with suppress(BlockingIOError):
                if (packet := os.read(device, 4096))[0] != _VENDOR_PACKET:
                    dongle.on_packet(packet)

        self._loop.add_reader(device, from_kernel)
        os.write(device, bytes([_VENDOR_PACKET, 0]))

    async def _unplug(self, name):
        dongle, device = self.dongles.pop(name), self._devices.pop(name)
        dongle.host = None
        self.remove_controller(dongle)
        self._loop.remove_reader(device)
        await asyncio.to_thread(os.close, device)


class _Kernel:
    def __init__(self, device):
        self._device = device

    def on_packet(self, packet):
        with suppress(OSError):  # The adapter is switched off.
            os.write(self._device, packet)
