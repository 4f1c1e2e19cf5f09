_target_: qnexp.SingleRequests
